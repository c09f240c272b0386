package star

import (
	"bytes"

	"github.com/starmirror/starmirror/mst"
)

// An outliner computes an outline, and so the root, from records in key order.
type outliner struct {
	Outline              // the last chunk is open
	b       *mst.Builder // the open chunk's subtree
	spent   int          // the Outline's cost
}

func newOutliner() *outliner {
	return &outliner{Outline: Outline{layer: baseLayer, chunks: make([]chunk, 1)}, b: newBuilder()}
}

func (o *outliner) close() {
	if o.b != nil {
		freeBuilder(o.b)
		o.b = nil
	}
}

func (o *outliner) open() *chunk { return &o.chunks[len(o.chunks)-1] }

func (o *outliner) add(it *item, layer int) error {
	if err := o.place(it.key, it.cid, layer); err != nil {
		return err
	}
	o.open().count(it)
	for o.spent > maxCutCost {
		if err := o.raise(); err != nil {
			return err
		}
	}
	return nil
}

func (o *outliner) place(key []byte, value mst.CID, layer int) error {
	if layer < o.layer {
		return o.b.AddAt(key, value, layer)
	}
	o.endChunk()
	o.chunks = append(o.chunks, chunk{key: bytes.Clone(key), value: value})
	o.spent += cutCost + len(key)
	return nil
}

func (o *outliner) endChunk() {
	o.open().tree = o.b.RootAt(o.layer - 1)
	o.b.Reset()
}

// raise lifts the cut layer by one, which merges chunks. It runs right after a
// cut, when the builder is empty.
func (o *outliner) raise() error {
	old := o.Outline
	o.layer, o.chunks, o.spent = old.layer+1, make([]chunk, 1), 0
	for i := range old.chunks {
		c := &old.chunks[i]
		if i > 0 {
			if err := o.place(c.key, c.value, mst.Layer(c.key)); err != nil {
				return err
			}
		}
		if err := o.b.AddSubtree(c.tree, old.layer-1); err != nil {
			return err
		}
		o.open().add(c.totals)
		o.open().join(c.extent)
	}
	return nil
}

func (o *outliner) finish() (*Outline, error) {
	if len(o.chunks) == 1 {
		o.open().tree = o.b.Root()
	} else {
		o.endChunk()
	}
	return newOutline(o.layer, o.chunks)
}

// A chunkCheck compares records with one chunk of an outline.
type chunkCheck struct {
	outline *Outline
	index   int
	b       *mst.Builder
	// add adds a key to b.
	add func(key []byte, value mst.CID, layer int) error
	seq sequence
	totals
}

func (o *Outline) check(index int, b *mst.Builder) *chunkCheck {
	b.Reset()
	return &chunkCheck{outline: o, index: index, b: b, add: b.AddAt}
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
	layer := mst.Layer(it.key)
	if layer >= c.outline.layer || !c.outline.keys(c.index, c.index+1).has(it.key) {
		return c.mismatch()
	}
	return c.add(it.key, it.cid, layer)
}

// finish returns nil if the records were exactly the chunk's.
func (c *chunkCheck) finish() error {
	var tree mst.CID
	if len(c.outline.chunks) == 1 {
		tree = c.b.Root()
	} else {
		tree = c.b.RootAt(c.outline.layer - 1)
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
