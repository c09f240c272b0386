package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/bits"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

func (s *Store) newTable(path string) (*sstable.Writer, error) {
	f, err := s.opts.FS.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	return sstable.NewWriter(objstorageprovider.NewFileWritable(f), s.tables.MakeWriterOptions(lastLevel, s.db.TableFormat())), nil
}

func (s *Store) salvagePath(name string) string {
	return s.opts.FS.PathJoin(s.dir, loadFolder, "salvaged-"+name)
}

// salvage copies what can be read of a table with the given bounds, and returns the gap in the copy, if any.
func (s *Store) salvage(name string, bounds pebble.KeyRange) (lost gaps, err error) {
	out, err := s.newTable(s.salvagePath(name))
	if err != nil {
		return nil, err
	}
	lost, err = s.copyTable(out.Raw(), name, bounds)
	if IsDamage(err) {
		lost, err = gaps{bounds}, nil
	}
	return lost, errors.Join(err, out.Close())
}

// A blockFile refuses a damaged block before Pebble sees it. Pebble would search
// it for the flipped bit, which takes half a minute if it holds a large record.
type blockFile struct {
	vfs.File
	// opened says that the footer has been read, so that each further read is of one block.
	opened bool
}

func (f *blockFile) ReadAt(block []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(block, offset)
	if err != nil || !f.opened || n < crc32.Size {
		return n, err
	}
	const mask = 0xa282ead8 // of the table format
	sum := crc32.Checksum(block[:n-crc32.Size], crc32.MakeTable(crc32.Castagnoli))
	if bits.RotateLeft32(sum, 17)+mask != binary.LittleEndian.Uint32(block[n-crc32.Size:]) {
		return 0, errDamaged
	}
	return n, nil
}

func (s *Store) copyTable(out sstable.RawWriter, name string, bounds pebble.KeyRange) (lost gaps, err error) {
	ctx := context.Background()
	f, err := s.opts.FS.Open(s.path(name))
	if err != nil {
		return nil, err
	}
	blocks := &blockFile{File: f}
	readable, err := sstable.NewSimpleReadable(blocks)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	r, err := sstable.NewReader(ctx, readable, s.tables.MakeReaderOptions())
	if err != nil {
		return nil, errors.Join(err, readable.Close())
	}
	defer r.Close()
	blocks.opened = true

	// The entries before the first damaged block are kept, and those after the last.
	before, err := copyEntries(out, r, nil)
	if IsDamage(err) {
		lost = gaps{bounds}
		if before != nil {
			lost[0].Start = before
		}
		var after []byte
		after, err = lastReadable(r)
		if after != nil && bytes.Compare(after, before) > 0 {
			lost[0].End = append(after, 0)
			_, err = copyEntries(out, r, after)
		}
	}
	if err != nil {
		return nil, err
	}
	deletions, err := r.NewRawRangeDelIter(ctx, sstable.NoFragmentTransforms, sstable.NoReadEnv)
	if deletions == nil || err != nil {
		return lost, err
	}
	defer deletions.Close()
	span, err := deletions.First()
	for ; span != nil; span, err = deletions.Next() {
		if err := out.EncodeSpan(span.Clone()); err != nil {
			return nil, err
		}
	}
	return lost, err
}

// copyEntries copies from a key, or from the start for nil, until the end or an error. It returns the last key copied.
func copyEntries(out sstable.RawWriter, r *sstable.Reader, from []byte) (last []byte, err error) {
	it, err := r.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles)
	if err != nil {
		return nil, err
	}
	defer it.Close()
	kv := it.SeekGE(from, 0)
	if kv == nil && from != nil {
		kv = it.SeekGE(append(bytes.Clone(from), 0), 0) // the key's newest value is in the damaged block
	}
	for ; kv != nil; kv = it.Next() {
		value, _, err := kv.Value(nil)
		if err == nil {
			err = out.Add(kv.K, value, false)
		}
		if err != nil {
			return last, err
		}
		last = append(last[:0], kv.K.UserKey...)
	}
	return last, it.Error()
}

// lastReadable walks back from the end of a table, and returns the last key that it reaches, or nil.
func lastReadable(r *sstable.Reader) (key []byte, err error) {
	it, err := r.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles)
	if err != nil {
		return nil, err
	}
	defer it.Close()
	for kv := it.Last(); kv != nil; kv = it.Prev() {
		key = append(key[:0], kv.K.UserKey...)
	}
	if IsDamage(it.Error()) {
		return key, nil
	}
	return nil, it.Error()
}
