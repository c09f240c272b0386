package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble takes a damaged or cut log for one that a crash has ended. So syncs are numbered, and after
// each its number goes to syncedFile: a database that is behind that file has lost durable writes.
// The syncs are also added up, which shows a loss that later writes have outlived.

func syncedText(n int64) string {
	text := fmt.Sprintf("%020d", n)
	return fmt.Sprintf("%s %08x\n", text, crc32.ChecksumIEEE([]byte(text)))
}

// syncSum encodes a number of syncs as a tally, which is all that the database can add up.
func syncSum(n int64) []byte { return (&tally{all: Totals{Records: n}}).append(nil) }

// Sync makes all earlier writes durable.
func (s *Store) Sync() error { return s.write(s.sync) }

// countSync writes the next number.
func (s *Store) countSync() (int64, error) {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.syncs++
	b := s.db.NewBatch()
	_ = b.Set([]byte(lastSyncKey), binary.BigEndian.AppendUint64(nil, uint64(s.syncs)), nil)
	_ = b.Merge([]byte(syncSumKey), syncSum(1), nil)
	if err := b.Commit(pebble.NoSync); err != nil {
		return 0, s.fail(err)
	}
	return s.syncs, b.Close()
}

func (s *Store) sync() error {
	if err := s.writable(); err != nil {
		return err
	}
	n, err := s.countSync()
	if err != nil {
		return err
	}
	b := s.db.NewBatch()
	_ = b.LogData(nil, nil)
	if err := s.apply(b, pebble.Sync); err != nil {
		return err
	}
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.synced = max(s.synced, n)
	// The file is not synced: if a power loss sets it back, it only vouches for less.
	if _, err := s.syncedFile.WriteAt([]byte(syncedText(s.synced)), 0); err != nil {
		return s.fail(err)
	}
	return nil
}

// checkSyncs notes the loss if the database lacks writes that were durable.
func (s *Store) checkSyncs() error {
	text, err := readFile(s.opts.FS, s.path(syncedFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if _, err := fmt.Sscanf(text, "%d", &s.synced); err != nil || syncedText(s.synced) != text {
		s.synced = 0
	}
	var sum tally
	err = errors.Join(get(s.db, []byte(syncSumKey), sum.MergeNewer), get(s.db, []byte(lastSyncKey), func(value []byte) error {
		s.syncs = int64(binary.BigEndian.Uint64(value))
		return nil
	}))
	switch state := s.damage.Load(); {
	case err != nil || state.Gaps.touch([]byte(lastSyncKey)...) || state.Gaps.touch([]byte(syncSumKey)...):
		return err
	case sum.all.Records < s.syncs:
		everything := gaps{{Start: []byte{0}, End: []byte{0xff}}}
		return s.noteDamage("writes are lost from a write-ahead log or the MANIFEST in "+s.dir, true, everything)
	case s.syncs < s.synced && (!state.Rebuild || !state.Outdated):
		return s.noteDamage("the last writes are lost from the write-ahead log "+s.logs.last, true, nil)
	}
	return nil
}

// resetSyncs makes the database agree with the file again.
func (s *Store) resetSyncs() error {
	s.syncs = max(s.syncs, s.synced)
	b := s.db.NewBatch()
	_ = b.Set([]byte(syncSumKey), syncSum(s.syncs), nil)
	if err := s.apply(b, pebble.NoSync); err != nil {
		return err
	}
	return s.sync()
}

func (s *Store) openSyncedFile() (err error) {
	s.syncedFile, err = s.opts.FS.OpenReadWrite(s.path(syncedFile), vfs.WriteCategoryUnspecified)
	return err
}
