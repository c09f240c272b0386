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
	b.set(didSlotKey(prefixFormerSlot, l.did, l.slot), nil)
	if l.erased {
		b.set(didSlotKey(prefixErased, l.did, l.slot), nil)
		defer s.wakePurge()
	}
	b.delete(l.key())
	return b.flush()
}

func (s *Store) freeSlots(slots []looseSlot) error {
	for _, slot := range slots {
		if err := s.freeSlot(slot); err != nil {
			return err
		}
	}
	return nil
}

// freeLooseSlots cannot tell which slots a crash has cut off from an erasure, so it purges them all.
func (s *Store) freeLooseSlots() error {
	return scanPrefix(s.db, []byte{prefixLooseSlot}, func(key, did []byte) error {
		return s.freeSlot(looseSlot{binary.BigEndian.Uint64(key[1:]), string(did), true})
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
	return b.dropPaths(h.DID)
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
	e.mends = min(e.mends, l.mends)
	b.delete(l.loose.key())
	l.installed = true
	h.Slot, h.Records, h.Bytes = l.loose.slot, l.records, l.bytes
	b.written[h.DID] = struct{}{}
	b.setCommit(h, c, signer)
}
