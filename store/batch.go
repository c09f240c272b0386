package store

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"
)

// A Batch gathers changes to any number of repos, and commits them at once.
// It can be used again after Commit. It is not safe for concurrent use.
type Batch struct {
	s *Store
	// b has no index, so its writes cannot fail. It is nil while the batch is empty.
	b     *pebble.Batch
	heads map[string]*edit
	spare []*edit // from earlier commits
	// written holds the repos whose records this batch changes.
	written map[string]struct{}
	// logged holds the divergences that this batch adds or changes.
	logged map[uint64]Divergence
	loose  []looseSlot

	key, value []byte // scratch
	encoded    []byte // the heads that Commit is writing
}

const maxSpareEdits = 128

type edit struct {
	old, head Head
	changed   bool
	indexed   indexedSet
	value     []byte // head as stored, once Commit has encoded it
}

// NewBatch returns an empty batch.
func (s *Store) NewBatch() *Batch {
	return &Batch{s: s, heads: map[string]*edit{}, written: map[string]struct{}{}, logged: map[uint64]Divergence{}}
}

func (b *Batch) pebble() *pebble.Batch {
	if b.b == nil {
		b.b = b.s.db.NewBatch()
	}
	return b.b
}

func (b *Batch) set(key, value []byte) { _ = b.pebble().Set(key, value, nil) }
func (b *Batch) delete(key []byte)     { _ = b.pebble().Delete(key, nil) }

// Head returns the head of a DID as this batch has it. The caller may change it
// and then call Save. The pointer is good until Commit.
func (b *Batch) Head(did string) (*Head, error) {
	e := b.heads[did]
	if e == nil {
		h, indexed, err := b.s.head(did)
		if err != nil {
			return nil, err
		}
		if last := len(b.spare) - 1; last >= 0 {
			e, b.spare = b.spare[last], b.spare[:last]
		} else {
			e = new(edit)
		}
		*e = edit{old: h, head: h, indexed: indexed}
		b.heads[did] = e
	}
	return &e.head, nil
}

// Save has Commit write a head that came from Head, as it then stands.
func (b *Batch) Save(h *Head) {
	h.Known = true
	b.heads[h.DID].changed = true
}

// Size returns the bytes of records that the batch holds.
func (b *Batch) Size() int {
	if b.b == nil {
		return 0
	}
	return b.b.Len()
}

// Forget removes a head, with its copy.
func (b *Batch) Forget(h *Head) error {
	if err := b.Erase(h); err != nil {
		return err
	}
	*h = Head{DID: h.DID}
	return nil
}

// Commit writes the batch atomically. Readers see it at once; it is durable
// after the next sync, and never before earlier batches are.
func (b *Batch) Commit() error {
	defer b.Discard()
	var change tally
	var queued [][]byte
	b.encoded = b.encoded[:0]
	for _, e := range b.heads {
		if e.changed {
			change.count(&e.old, -1)
			change.count(&e.head, 1)
			queued = b.writeHead(e, queued)
		}
	}
	if err := b.writeDivergences(); err != nil || b.b == nil {
		return err
	}
	b.value = change.append(b.value[:0])
	if change != (tally{}) {
		_ = b.b.Merge([]byte(totalsKey), b.value, nil)
	}
	if err := b.flush(); err != nil {
		return err
	}
	for did, e := range b.heads {
		if e.value != nil {
			b.s.heads.put(did, e.value, &e.indexed)
		}
	}
	b.s.mu.Lock()
	err := b.s.totals.MergeNewer(b.value)
	for _, key := range queued {
		b.s.queued(key)
	}
	b.s.mu.Unlock()
	if err != nil {
		return err
	}
	return b.tidy()
}

func (b *Batch) flush() error {
	batch := b.b
	b.b = nil
	if batch == nil {
		return nil
	}
	return b.s.apply(batch, pebble.NoSync)
}

// tidy removes what the committed batch has made unreachable.
func (b *Batch) tidy() error {
	for _, slot := range b.loose {
		if err := b.s.freeSlot(slot); err != nil {
			return err
		}
	}
	if len(b.logged) > 0 {
		return b.s.trimDivergences()
	}
	return nil
}

// Discard empties the batch without writing it.
func (b *Batch) Discard() {
	for _, e := range b.heads {
		if len(b.spare) < maxSpareEdits {
			b.spare = append(b.spare, e)
		}
	}
	clear(b.heads)
	clear(b.written)
	clear(b.logged)
	b.b, b.loose = nil, b.loose[:0]
}

// writeHead writes a head with the index entries that follow from it, and
// appends the new queue keys to queued.
func (b *Batch) writeHead(e *edit, queued [][]byte) [][]byte {
	old, h := &e.old, &e.head
	b.key = append(append(b.key[:0], prefixHead), h.DID...)
	b.s.heads.drop(h.DID)
	if h.Known {
		start := len(b.encoded)
		b.encoded = appendHead(b.encoded, h)
		e.value = b.encoded[start:]
		b.set(b.key, e.value)
	} else {
		b.delete(b.key)
	}
	b.member(Followed, h.DID, old.Followed(), h.Followed())
	b.member(Withdrawn, h.DID, old.Status() != "", h.Status() != "")
	b.member(Gone, h.DID, old.Gone() && old.Slot != 0, h.Gone() && h.Slot != 0)
	b.member(Parked, h.DID, old.Parked, h.Parked)
	queued = b.move(jobKey(old), jobKey(h), queued)
	if old.Unarchived.IsZero() != h.Unarchived.IsZero() || !old.ArchiveDue.Equal(h.ArchiveDue) {
		queued = b.move(archiveKey(old), archiveKey(h), queued)
	}
	return queued
}

func (b *Batch) member(set Set, did string, was, is bool) {
	switch {
	case is && !was:
		b.set(nameKey(byte(set), did), nil)
	case was && !is:
		b.delete(nameKey(byte(set), did))
	}
}

func (b *Batch) move(from, to []byte, queued [][]byte) [][]byte {
	if bytes.Equal(from, to) {
		return queued
	}
	if from != nil {
		b.delete(from)
	}
	if to == nil {
		return queued
	}
	b.set(to, nil)
	return append(queued, to)
}
