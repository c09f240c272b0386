package store

import (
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
	// erased has the bytes of this slot and the repo's earlier ones taken off the disk.
	erased bool
}

func (l looseSlot) key() []byte { return numberKey(nil, prefixLooseSlot, l.slot) }

// newSlot returns a slot that was never used, in this run or before a crash.
func (s *Store) newSlot() (uint64, error) {
	s.gate.RLock()
	defer s.gate.RUnlock()
	s.slotMu.Lock()
	defer s.slotMu.Unlock()
	if s.nextSlot == s.slotLimit {
		limit := s.slotLimit + slotsPerSync
		if err := s.set([]byte(slotLimitKey), encodeNumber(limit), pebble.Sync); err != nil {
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
		return b.spill()
	})
	// Damaged records must not outlive their repair. Readers skip index entries of a freed slot.
	if err != nil && !IsDamage(err) {
		return err
	}
	b.deleteAll(numberKey(nil, prefixRecord, l.slot))
	b.deleteAll(numberKey(nil, prefixChanged, l.slot))
	b.delete(numberKey(nil, prefixOutline, l.slot))
	b.set(didKey(prefixFormerSlot, l.did, l.slot), nil)
	if l.erased {
		b.set(didKey(prefixErased, l.did, l.slot), nil)
		defer s.erased.Send()
	}
	b.delete(l.key())
	return b.flush()
}

// freeLooseSlots cannot tell which slots a crash has cut off from an erasure, so it purges them all.
func (s *Store) freeLooseSlots() error {
	return scanPrefix(s.db, []byte{prefixLooseSlot}, func(key, did []byte) error {
		return s.freeSlot(looseSlot{lastNumber(key), string(did), true})
	})
}

// release cuts a head loose from its copy, which Commit then frees.
func (b *Batch) release(h *Head, erased bool) {
	// An erased repo with no copy may still have had downloads.
	if h.Slot != 0 || erased && h.Known {
		old := looseSlot{h.Slot, h.DID, erased}
		b.set(old.key(), []byte(h.DID))
		b.loose = append(b.loose, old)
	}
	h.Slot, h.Records, h.Bytes, h.outlineAt, h.changedKeys = 0, 0, 0, 0, 0
	h.Corrupt, b.heads[h.DID].indexed = false, indexedSet{}
}

// Erase removes a repo's copy, and its paths from the divergence log. The bytes of
// this copy and of earlier ones leave the disk soon after the views that are open have closed.
func (b *Batch) Erase(h *Head) error {
	b.erase(h)
	return b.s.read(func() error { return b.dropPaths(h.DID) })
}

func (b *Batch) erase(h *Head) {
	b.release(h, true)
	h.Commit, h.Rev, h.Root, h.Signer = nil, "", mst.CID{}, commit.Key{}
	h.Change++
	b.Save(h)
}

// Install makes the records of a finished loader the repo's copy, in place of
// any other. The caller has checked them against c, and c against signer.
func (b *Batch) Install(h *Head, l *Loader, c *commit.Commit, signer commit.Key) {
	b.release(h, false)
	e := b.heads[h.DID]
	e.mends, e.written = min(e.mends, l.mends), true
	b.delete(l.loose.key())
	l.installed = true
	h.Slot, h.Records, h.Bytes = l.loose.slot, l.records, l.bytes
	b.setCommit(h, c, signer)
}
