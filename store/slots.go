package store

import (
	"encoding/binary"

	"github.com/cockroachdb/pebble/v2"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/mst"
)

// slotsPerSync is how many slots one synced write reserves.
const slotsPerSync = 1024

// A looseSlot holds records that no head points to. Its marker outlives a
// crash, so that the next start frees it.
type looseSlot struct {
	slot uint64
	did  string
}

func (l looseSlot) key() []byte { return numberKey(nil, prefixLooseSlot, l.slot) }

// newSlot returns a slot that was never used, in this run or before a crash.
func (s *Store) newSlot() (uint64, error) {
	s.slotMu.Lock()
	defer s.slotMu.Unlock()
	if s.nextSlot == s.slotLimit {
		limit := s.slotLimit + slotsPerSync
		if err := s.set([]byte(slotLimitKey), binary.BigEndian.AppendUint64(nil, limit), pebble.Sync); err != nil {
			return 0, err
		}
		s.slotLimit = limit
	}
	s.nextSlot++
	return s.nextSlot - 1, nil
}

// freeSlot deletes all that belongs to a loose slot, its marker last.
func (s *Store) freeSlot(l looseSlot) error {
	b := s.NewBatch()
	err := scanCollections(s.db, l.slot, func(collection []byte) error {
		b.delete(collectionKey(nil, collection, l.did, l.slot))
		if b.b.Len() > 1<<20 {
			return b.flush()
		}
		return nil
	})
	// Damaged records must not outlive their repair. Readers skip index entries of a freed slot.
	if err != nil && !IsDamage(err) {
		return err
	}
	for _, prefix := range []byte{prefixRecord, prefixChanged} {
		_ = b.pebble().DeleteRange(numberKey(nil, prefix, l.slot), numberKey(nil, prefix, l.slot+1), nil)
	}
	b.delete(numberKey(nil, prefixOutline, l.slot))
	b.delete(l.key())
	return b.flush()
}

func (s *Store) freeLooseSlots() error {
	if s.opts.ReadOnly {
		return nil
	}
	return scanPrefix(s.db, []byte{prefixLooseSlot}, func(key, did []byte) error {
		return s.freeSlot(looseSlot{binary.BigEndian.Uint64(key[1:]), string(did)})
	})
}

// release cuts a head loose from its copy, which Commit then frees.
func (b *Batch) release(h *Head) {
	if h.Slot != 0 {
		old := looseSlot{h.Slot, h.DID}
		b.set(old.key(), []byte(h.DID))
		b.loose = append(b.loose, old)
	}
	h.Slot, h.Records, h.Bytes, h.outlineAt, h.changedKeys = 0, 0, 0, 0, 0
	h.Corrupt, b.heads[h.DID].indexed = false, indexedSet{}
}

// Erase removes a repo's copy, and its paths from the divergence log.
func (b *Batch) Erase(h *Head) error {
	b.release(h)
	h.Commit, h.Rev, h.Root, h.Signer = nil, "", mst.CID{}, commit.Key{}
	h.Change++
	b.Save(h)
	return b.dropPaths(h.DID)
}

// Install makes the records of a finished loader the repo's copy, in place of
// any other. The caller has checked them against c, and c against signer.
func (b *Batch) Install(h *Head, l *Loader, c *commit.Commit, signer commit.Key) {
	b.release(h)
	b.delete(l.loose.key())
	l.installed = true
	h.Slot, h.Records, h.Bytes = l.loose.slot, l.records, l.bytes
	b.written[h.DID] = struct{}{}
	b.setCommit(h, c, signer)
}
