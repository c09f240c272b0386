package repofile

import (
	"bytes"
	"errors"
	"io"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
)

// maxCollections is the most collections that a Summary lists.
const maxCollections = 10_000

// A Summary describes a file.
type Summary struct {
	Header      star.Header
	Format      star.Format
	Compression string // around the format, if that is known: "zstd", "gzip" or ""
	Records     int64
	Chunks      int // of a pack that was read through its index, and otherwise 0

	// Only Inspect sets these.
	Bytes       int64 // of all records
	Collections []Collection
	Omitted     int64 // collections past maxCollections
}

// A Collection has the number and the bytes of its records.
type Collection struct {
	Name    string `json:"name"`
	Records int64  `json:"records"`
	Bytes   int64  `json:"bytes"`
}

func packSummary(p *star.Pack) *Summary {
	return &Summary{Header: p.Header(), Format: star.FormatPack, Records: p.Len(), Chunks: p.Chunks()}
}

// drain streams the whole file.
func (f *File) drain(visit func(r *star.Reader, key, record []byte) error) (*Summary, error) {
	r, err := f.Reader()
	if err != nil {
		return nil, err
	}
	for {
		key, record, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if err := visit(r, key, record); err != nil {
			return nil, err
		}
	}
	s := &Summary{Header: r.Header(), Format: r.Format(), Compression: r.Compression(), Records: r.Count()}
	if s.Format == star.FormatPack && s.Compression == "zstd" {
		s.Compression = ""
	}
	return s, nil
}

// Verify checks every record against the root, on all cores for a local pack.
// A damaged index is left to [File.IndexErr].
func (f *File) Verify() (*Summary, error) {
	if _, isLocal := f.src.(*local); isLocal { // over HTTP, one request beats many
		pack, err := f.Pack()
		if err != nil {
			return nil, err
		} else if pack != nil {
			return packSummary(pack), pack.Verify()
		}
	}
	return f.drain(func(*star.Reader, []byte, []byte) error { return nil })
}

// Inspect counts the records of each collection. Of a pack it reads the index
// and the chunks where collections meet. Any other file is read and verified whole.
func (f *File) Inspect() (*Summary, error) {
	pack, err := f.Pack()
	if err != nil {
		return nil, err
	}
	var (
		t tally
		s *Summary
	)
	if pack != nil {
		s = packSummary(pack)
		err = pack.Collections(func(name string, records, size int64) error {
			t.add([]byte(name), records, size)
			return nil
		})
	} else {
		s, err = f.drain(func(_ *star.Reader, key, record []byte) error {
			name, _, _ := bytes.Cut(key, []byte("/"))
			t.add(name, 1, int64(len(record)))
			return nil
		})
	}
	if err != nil {
		return nil, err
	}
	s.Bytes, s.Collections, s.Omitted = t.bytes, t.listed, t.seen-int64(len(t.listed))
	return s, nil
}

// A tally sums up records that come in key order.
type tally struct {
	listed      []Collection
	last        []byte
	seen, bytes int64
}

func (t *tally) add(name []byte, records, size int64) {
	if t.seen == 0 || !bytes.Equal(name, t.last) {
		t.last = append(t.last[:0], name...)
		if t.seen++; t.seen <= maxCollections {
			t.listed = append(t.listed, Collection{Name: string(name)})
		}
	}
	t.bytes += size
	if t.seen <= maxCollections {
		t.listed[t.seen-1].Records += records
		t.listed[t.seen-1].Bytes += size
	}
}

// Scan calls visit for the records whose paths start with prefix, in order.
// Those of a pack are proven before they are visited, and others only once Scan
// returns nil. The slices live until visit returns.
func (f *File) Scan(prefix string, visit func(path []byte, cid mst.CID, record []byte) error) error {
	pack, err := f.Pack()
	if err != nil {
		return err
	} else if pack != nil {
		from, to := star.PrefixRange(prefix)
		return pack.Scan(from, to, func(key, record []byte) error { return visit(key, mst.Sum(record), record) })
	}
	start := []byte(prefix)
	_, err = f.drain(func(r *star.Reader, key, record []byte) error {
		if !bytes.HasPrefix(key, start) {
			return nil
		}
		return visit(key, r.CID(), record)
	})
	return err
}

// Diff calls visit for each change from a to b. Of two packs it reads only the
// chunks that differ. An error is one of visit's, or a *star.DiffError.
func Diff(a, b *File, visit func(star.Change) error) (err error) {
	var (
		files   = [2]*File{a, b}
		packs   [2]*star.Pack
		readers [2]*star.Reader
	)
	for side, f := range files {
		if packs[side], err = f.Pack(); err != nil {
			return &star.DiffError{Side: side, Err: err}
		} else if packs[side] == nil {
			break
		}
	}
	if packs[1] != nil {
		return star.DiffPacks(packs[0], packs[1], visit)
	}
	for side, f := range files {
		if readers[side], err = f.Reader(); err != nil {
			return &star.DiffError{Side: side, Err: err}
		}
	}
	return star.Diff(readers[0], readers[1], visit)
}
