package store

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// Pebble takes a damaged or cut log for one that a crash has ended. So syncs are numbered, and after
// each its number goes to syncedFile: a database that is behind that file has lost durable writes.
// The syncs are also added up, which shows a loss that later writes have outlived.

func syncedText(n uint64) string { return checkedLine(fmt.Sprintf("%020d", n)) }

// syncSum encodes a number of syncs as a tally, which is all that the database can add up.
func syncSum(n uint64) []byte { return (&tally{all: Totals{Records: int64(n)}}).append(nil) }

// Sync makes all earlier writes durable.
func (s *Store) Sync() error { return s.write(s.sync) }

// countSync writes the next number.
func (s *Store) countSync() (uint64, error) {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.syncs++
	b := s.db.NewBatch()
	_ = b.Set([]byte(lastSyncKey), encodeNumber(s.syncs), nil)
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
	if err := s.db.LogData(nil, pebble.Sync); err != nil {
		return s.fail(err)
	}
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.synced = max(s.synced, n)
	// The file is not synced: if a power loss sets it back, it only vouches for less.
	return s.writeAt(syncedFile, syncedText(s.synced), 0, pebble.NoSync)
}

// checkSyncs notes the loss if the database lacks writes that were durable.
func (s *Store) checkSyncs() error {
	text, _, err := s.readFile(syncedFile)
	if err != nil {
		return err
	}
	if _, err := fmt.Sscanf(text, "%d", &s.synced); err != nil || !strings.HasPrefix(text, syncedText(s.synced)) {
		s.synced = 0
	}
	var sum tally
	s.syncs, err = s.getNumber(lastSyncKey)
	err = errors.Join(err, get(s.db, []byte(syncSumKey), sum.MergeNewer))
	switch state := s.damage.Load(); {
	case err != nil || state.Gaps.touch([]byte(lastSyncKey)...) || state.Gaps.touch([]byte(syncSumKey)...):
		return err
	case sum.all.Records < int64(s.syncs):
		everything := gaps{{Start: []byte{0}, End: []byte{0xff}}}
		return s.noteDamage("writes are lost from a write-ahead log or the MANIFEST in "+s.dir, true, everything)
	case s.syncs < s.synced && (!state.Rebuild || !state.Outdated):
		return s.noteDamage("the last writes are lost from the write-ahead log "+s.files.last, true, nil)
	}
	return nil
}

// resetSyncs makes the database agree with the file again.
func (s *Store) resetSyncs() error {
	s.syncs = max(s.syncs, s.synced)
	if err := s.set([]byte(syncSumKey), syncSum(s.syncs), pebble.NoSync); err != nil {
		return err
	}
	return s.sync()
}
