package store

import (
	"cmp"
	"encoding/json"
	"math/big"
)

// rebuild makes the store agree with its heads again after a loss, if that is owed. A head whose
// copy may have lost something is marked Corrupt. It runs with the gate closed, and can be repeated.
func (s *Store) rebuild() error {
	state := s.damage.Load()
	if !state.Rebuild {
		return nil
	}
	r := rebuilding{b: s.NewBatch(), lost: state.Gaps}
	clear(s.heads.places)
	for _, step := range []func() error{
		r.redoHeads, r.findLooseSlots, r.indexDivergences, r.b.flush, s.loadState, s.loadDecisions, s.resetSyncs,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return s.changeDamage(func(d *damageState) { d.Rebuild, d.Gaps = false, nil })
}

type rebuilding struct {
	b    *Batch
	lost gaps
	// used has a bit for each slot that a head points to.
	used big.Int
}

// redoHeads writes the sets, the queues and the totals anew, and the index of collections if it has a gap.
func (r *rebuilding) redoHeads() error {
	b, reindex := r.b, r.lost.touch(prefixCollection)
	for _, prefix := range []byte{prefixArchive, prefixFollowed, prefixGone, prefixParked, prefixJob, prefixWithdrawn} {
		r.b.deleteAll([]byte{prefix})
	}
	if reindex {
		r.b.deleteAll([]byte{prefixCollection})
	}
	var totals tally
	err := scanPrefix(b.s.db, []byte{prefixHead}, func(key, value []byte) error {
		h, err := decodeHead(string(key[1:]), value)
		if err != nil {
			return err
		}
		if h.Slot != 0 && (r.lost.touch(key...) || r.touchesSlot(h.Slot)) {
			h.markCorrupt()
			b.set(key, appendHead(nil, &h))
		}
		totals.count(&h, 1)
		b.index(&Head{}, &h, nil)
		r.used.SetBit(&r.used, int(h.Slot), 1)
		if reindex && h.Slot != 0 {
			err = scanCollections(b.s.db, h.Slot, func(collection []byte) error {
				b.set(collectionKey(nil, collection, h.DID, h.Slot), nil)
				return b.spill()
			})
		}
		return cmp.Or(err, b.spill())
	})
	b.set([]byte(totalsKey), totals.append(nil))
	return err
}

func (r *rebuilding) touchesSlot(slot uint64) bool {
	return r.lost.touch(numberKey(nil, prefixRecord, slot)...) || r.lost.touch(numberKey(nil, prefixChanged, slot)...)
}

// markCorrupt withholds a copy until it has been checked, and drops its outline.
func (h *Head) markCorrupt() { h.Corrupt, h.outlineAt, h.changedKeys = true, 0, 0 }

func (r *rebuilding) inUse(slot uint64) bool { return r.used.Bit(int(slot)) == 1 }

// findLooseSlots marks the slots that no head points to, and only those, and keeps every slot from being used again.
func (r *rebuilding) findLooseSlots() error {
	b, s := r.b, r.b.s
	limit, err := s.getNumber(slotLimitKey)
	limit = max(limit, s.slotLimit, uint64(r.used.BitLen()), 1)
	marked := map[uint64]bool{}
	err = cmp.Or(err, scanPrefix(s.db, []byte{prefixLooseSlot}, func(key, _ []byte) error {
		slot := lastNumber(key)
		marked[slot], limit = true, max(limit, slot+1)
		if r.inUse(slot) {
			b.delete(key)
		}
		return nil
	}))
	// A purge empties the slots that a repo has had, whoever has them by then.
	err = cmp.Or(err, scanPrefix(s.db, []byte{prefixFormerSlot}, func(key, _ []byte) error {
		limit = max(limit, lastNumber(key)+1)
		return nil
	}))
	if err != nil {
		return err
	}
	err = seekScan(s.db, []byte{prefixRecord}, func(key []byte) (_ []byte, err error) {
		slot := lastNumber(key[:slotKeySize])
		limit = max(limit, slot+1)
		if !r.inUse(slot) && !marked[slot] {
			// Whose records these were is not known, so they go as an erased repo's do.
			err = s.freeSlot(looseSlot{slot: slot, erased: true})
		}
		for r.inUse(slot + 1) {
			slot++
		}
		return recordKey(nil, slot+1, nil), err
	})
	b.set([]byte(slotLimitKey), encodeNumber(limit))
	return err
}

func (r *rebuilding) indexDivergences() error {
	r.b.deleteAll([]byte{prefixDivergenceDID})
	return scanPrefix(r.b.s.db, []byte{prefixDivergence}, func(_, value []byte) error {
		var d Divergence
		if err := json.Unmarshal(value, &d); err != nil {
			return err
		}
		r.b.set(didKey(prefixDivergenceDID, d.DID, d.ID), nil)
		return r.b.spill()
	})
}
