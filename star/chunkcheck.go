package star

import (
	"bytes"

	"github.com/starmirror/starmirror/mst"
)

// A chunkCheck compares records with one chunk of an outline.
type chunkCheck struct {
	outline *Outline
	index   int
	b       *mst.Builder
	// add, if set, adds an item to b in the check's place.
	add func(*item) error
	seq sequence
	totals
}

func (o *Outline) check(index int, b *mst.Builder) *chunkCheck {
	b.Reset()
	return &chunkCheck{outline: o, index: index, b: b}
}

// atCut reports whether the next record is the cut key's.
func (c *chunkCheck) atCut() bool { return c.index > 0 && c.records == 0 }

// admit hashes the record and checks its place.
func (c *chunkCheck) admit(it *item) error {
	if err := c.seq.admit(it.key, it.record); err != nil {
		return err
	}
	it.hash()
	want, atCut := &c.outline.chunks[c.index], c.atCut()
	c.count(it)
	if atCut {
		if it.cid != want.value || !bytes.Equal(it.key, want.key) {
			return c.mismatch()
		}
		return nil
	}
	if it.layer >= c.outline.above(c.index) || !c.outline.keys(c.index, c.index+1).has(it.key) {
		return c.mismatch()
	}
	if c.add != nil {
		return c.add(it)
	}
	return c.b.AddAt(it.key, it.cid, it.layer)
}

// finish returns nil if the records were exactly the chunk's.
func (c *chunkCheck) finish() error {
	var tree mst.CID
	if len(c.outline.chunks) == 1 {
		tree = c.b.Root()
	} else {
		tree = c.b.RootAt(c.outline.above(c.index) - 1)
	}
	if c.atCut() || tree != c.outline.chunks[c.index].tree {
		return c.mismatch()
	}
	return nil
}

func (c *chunkCheck) mismatch() error {
	if c.index == 0 {
		return errorOf(ErrRootMismatch, "the first records don't hash to the root")
	}
	return errorOf(ErrRootMismatch, "the records from %q on don't hash to the root", c.outline.chunks[c.index].key)
}
