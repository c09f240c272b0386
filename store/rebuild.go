package store

import (
	"encoding/binary"
	"encoding/json"
)

// rebuild makes the store agree with its heads again after a loss, if that is owed. A head whose
// copy may have lost something is marked Corrupt. It runs with the gate closed, and can be repeated.
func (s *Store) rebuild() error {
	state := s.damage.Load()
	if !state.Rebuild {
		return nil
	}
	r := rebuilding{b: s.NewBatch(), lost: state.Gaps}
	s.heads.clear()
	for _, step := range []func() error{r.redoHeads, r.findLooseSlots, r.indexDivergences, r.b.flush, s.loadState, s.redoDecisions, s.resetSyncs} {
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
	used []uint64
}

func (r *rebuilding) clear(prefix byte) {
	_ = r.b.pebble().DeleteRange([]byte{prefix}, []byte{prefix + 1}, nil)
}

// spill keeps the batch small.
func (r *rebuilding) spill() error {
	if r.b.Size() < 1<<20 {
		return nil
	}
	return r.b.flush()
}

// redoHeads writes the sets, the queues and the totals anew, and the index of collections if it has a gap.
func (r *rebuilding) redoHeads() error {
	b, reindex := r.b, r.lost.touch(prefixCollection)
	for _, prefix := range []byte{prefixArchive, prefixFollowed, prefixGone, prefixParked, prefixJob, prefixWithdrawn} {
		r.clear(prefix)
	}
	if reindex {
		r.clear(prefixCollection)
	}
	var totals tally
	err := scanPrefix(b.s.db, []byte{prefixHead}, func(key, value []byte) error {
		h, err := decodeHead(string(key[1:]), value)
		if err != nil {
			return err
		}
		if h.Slot != 0 && (r.lost.touch(key...) || r.touchesSlot(h.Slot)) {
			h.doubt()
			b.set(key, appendHead(nil, &h))
		}
		totals.count(&h, 1)
		b.index(&Head{}, &h, nil)
		for uint64(len(r.used)) <= h.Slot/64 {
			r.used = append(r.used, 0)
		}
		r.used[h.Slot/64] |= 1 << (h.Slot % 64)
		if reindex && h.Slot != 0 {
			err = scanCollections(b.s.db, h.Slot, func(collection []byte) error {
				b.set(collectionKey(nil, collection, h.DID, h.Slot), nil)
				return r.spill()
			})
		}
		if err != nil {
			return err
		}
		return r.spill()
	})
	b.set([]byte(totalsKey), totals.append(nil))
	return err
}

func (r *rebuilding) touchesSlot(slot uint64) bool {
	return r.lost.touch(numberKey(nil, prefixRecord, slot)...) || r.lost.touch(numberKey(nil, prefixChanged, slot)...)
}

// doubt withholds a copy until it has been checked, and drops its outline.
func (h *Head) doubt() { h.Corrupt, h.outlineAt, h.changedKeys = true, 0, 0 }

func (r *rebuilding) inUse(slot uint64) bool {
	return slot/64 < uint64(len(r.used)) && r.used[slot/64]&(1<<(slot%64)) != 0
}

// findLooseSlots marks the slots that no head points to, and only those, and keeps every slot from being used again.
func (r *rebuilding) findLooseSlots() error {
	b, s := r.b, r.b.s
	marked := map[uint64]bool{}
	err := scanPrefix(s.db, []byte{prefixLooseSlot}, func(key, _ []byte) error {
		slot := binary.BigEndian.Uint64(key[1:])
		marked[slot] = true
		if r.inUse(slot) {
			b.delete(key)
		}
		return nil
	})
	limit := max(s.slotLimit, uint64(len(r.used))*64, 1)
	if err == nil {
		err = get(s.db, []byte(slotLimitKey), func(value []byte) error {
			limit = max(limit, binary.BigEndian.Uint64(value))
			return nil
		})
	}
	for slot := uint64(0); err == nil; slot++ {
		if r.inUse(slot) {
			continue
		}
		var key []byte
		key, err = firstKey(s.db, recordKey(nil, slot, nil), []byte{prefixRecord + 1})
		if key == nil {
			break
		}
		slot = binary.BigEndian.Uint64(key[1:])
		limit = max(limit, slot+1)
		if !r.inUse(slot) && !marked[slot] {
			// Whose records these were is not known, so they go as an erased repo's do.
			err = s.freeSlot(looseSlot{slot: slot, erased: true})
		}
	}
	b.set([]byte(slotLimitKey), binary.BigEndian.AppendUint64(nil, limit))
	return err
}

func (r *rebuilding) indexDivergences() error {
	r.clear(prefixDivergenceDID)
	return scanPrefix(r.b.s.db, []byte{prefixDivergence}, func(_, value []byte) error {
		var d Divergence
		if err := json.Unmarshal(value, &d); err != nil {
			return err
		}
		r.b.set(divergenceDIDKey(d.DID, d.ID), nil)
		return r.spill()
	})
}
