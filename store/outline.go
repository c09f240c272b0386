package store

import (
	"bytes"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/starmirror/starmirror/star"
)

const (
	// A smaller repo is rebuilt faster than an outline is kept.
	minOutlinedRecords = 4096
	// With more changed paths than this, the outline is dropped.
	maxChangedKeys = 16384
)

// noteChanged records which paths the commit at h.Change wrote.
func (b *Batch) noteChanged(h *Head, writes []Write) {
	if h.outlineAt == 0 || len(writes) == 0 {
		return
	}
	h.changedKeys += int64(len(writes))
	if h.changedKeys > maxChangedKeys {
		b.delete(numberKey(nil, prefixOutline, h.Slot))
		h.outlineAt, h.changedKeys = 0, 0
		b.deleteAll(numberKey(nil, prefixChanged, h.Slot))
		return
	}
	c := codec{buf: b.value[:0]}
	for _, w := range writes {
		c.put(w.Path)
	}
	b.value = c.buf
	b.key = changedKey(b.key[:0], h.Slot, h.Change)
	b.set(b.key, b.value)
}

// SetOutline keeps the outline of the repo as it was at the head seen. It does
// nothing if the repo is small, or has changed in ways that were not recorded.
func (b *Batch) SetOutline(h, seen *Head, outline *star.Outline) error {
	if outline == nil || h.Slot == 0 || h.Slot != seen.Slot || h.Records < minOutlinedRecords ||
		seen.Change < h.outlineAt || h.outlineAt == 0 && h.Root != seen.Root {
		return nil
	}
	value, err := outline.MarshalBinary()
	if err != nil {
		return err
	}
	if h.outlineAt != 0 {
		keys := h.changedKeys
		err := b.s.read(func() error {
			h.changedKeys = keys
			return scanChanged(b.s.db, h, seen.Change, func(key []byte, paths [][]byte) {
				b.delete(key)
				h.changedKeys -= int64(len(paths))
			})
		})
		if err != nil {
			return err
		}
	}
	b.set(numberKey(nil, prefixOutline, h.Slot), value)
	h.outlineAt = seen.Change
	b.Save(h)
	return nil
}

// scanChanged visits the commits after h's outline, up to and including upTo.
func scanChanged(r pebble.Reader, h *Head, upTo uint64, visit func(key []byte, paths [][]byte)) error {
	return scan(r, changedKey(nil, h.Slot, h.outlineAt+1), changedKey(nil, h.Slot, upTo+1), false, func(key, value []byte) error {
		var paths [][]byte
		c := codec{buf: bytes.Clone(value), reading: true}
		for len(c.buf) > 0 {
			paths = append(paths, c.take())
		}
		visit(key, paths)
		return c.err
	})
}

// readOutline returns the outline and the sorted paths changed since, or nil.
func readOutline(r pebble.Reader, h *Head) (outline *star.Outline, changed [][]byte, err error) {
	if h.outlineAt == 0 {
		return nil, nil, nil
	}
	err = get(r, numberKey(nil, prefixOutline, h.Slot), func(value []byte) error {
		// It is only a cache, so a damaged one is the same as none.
		if o := new(star.Outline); o.UnmarshalBinary(bytes.Clone(value)) == nil {
			outline = o
		}
		return nil
	})
	if outline == nil {
		return nil, nil, err
	}
	err = scanChanged(r, h, h.Change, func(_ []byte, paths [][]byte) { changed = append(changed, paths...) })
	slices.SortFunc(changed, bytes.Compare)
	return outline, slices.CompactFunc(changed, bytes.Equal), err
}
