package star

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"sort"

	"github.com/starmirror/starmirror/mst"
)

const (
	// baseLayer is the cut layer: a key of this layer or more starts a chunk.
	baseLayer = 5
	// noCuts is a cut layer that no key reaches.
	noCuts = 255
	// fullPart is the plain bytes after which a part ends at the next minor cut.
	// Stretches vary widely in length, and this keeps a look-up in the longest cheap.
	fullPart = 768 << 10
	// The cut layer rises while the cut keys, at cutCost each on top of their
	// length, come to more than maxCutCost. Unless keys are mined, that takes
	// more than 15 million records.
	cutCost    = 96
	maxCutCost = 3 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// An Outline is the top of a repo's tree: about one key in 1,024, and the CID
// of the subtree after each. With it, work on a repo costs only the chunks
// that it touches. It does not change once made, and is safe to share.
type Outline struct {
	layer  int
	root   mst.CID
	chunks []chunk // at least one
}

// A chunk is a cut key's record and the subtree that follows it.
// The first chunk has only the subtree.
//
// A stretch runs from one key of the cut layer or above to the next. Most are
// one chunk. A long one is also cut at each key of the layer below, and its
// chunks are compressed in parts, as one chunk alone would compress poorly:
//
//	key layers  5 . . 4 . . 6 . . 4 . . 4 . . 4 . . 5
//	stretches   |-----------|-----------------------|
//	chunks      |-----------|-----|-----|-----|-----|
//	parts       |-----------|-----------------|-----|
type chunk struct {
	key   []byte
	value mst.CID
	minor bool // key is below the cut layer
	// tree hangs from the layer that [Outline.above] gives, or is zero if it is
	// empty. In a repo's only chunk it is the root.
	tree mst.CID
	totals
	extent
}

// totals are not covered by the root.
type totals struct {
	records int64
	payload int64 // bytes of records
	size    int64 // bytes of STAR-lite
}

func (t *totals) count(it *item) {
	t.records++
	t.payload += int64(len(it.record))
	t.size += int64(liteSize(it))
}

func (t *totals) add(u totals) {
	t.records += u.records
	t.payload += u.payload
	t.size += u.size
}

// An extent describes the zstd frames of a part. It is zero outside a pack,
// and in a chunk that does not begin a part.
type extent struct {
	stored int64
	sum    uint32
}

// join makes e describe its own bytes followed by those of f.
func (e *extent) join(f extent) {
	if f.stored == 0 {
		return
	}
	// A CRC is linear, so zeros can stand in for f's bytes.
	var zeros [4096]byte
	var blank uint32
	for n := f.stored; n > 0; n -= int64(len(zeros)) {
		z := zeros[:min(n, int64(len(zeros)))]
		e.sum, blank = crc32.Update(e.sum, castagnoli, z), crc32.Update(blank, castagnoli, z)
	}
	e.sum ^= blank ^ f.sum
	e.stored += f.stored
}

func (c *chunk) sameRecords(d *chunk) bool {
	return c.tree == d.tree && c.value == d.value && bytes.Equal(c.key, d.key)
}

// Root returns the root of the tree.
func (o *Outline) Root() mst.CID { return o.root }

// Len returns the number of records.
func (o *Outline) Len() int64 { return o.total().records }

func (o *Outline) total() (t totals) {
	for i := range o.chunks {
		t.add(o.chunks[i].totals)
	}
	return t
}

func costOf(cuts []chunk) (n int) {
	for i := range cuts {
		n += cutCost + len(cuts[i].key)
	}
	return n
}

// above returns the layer from which the subtree of chunk i hangs.
func (o *Outline) above(i int) int {
	if o.chunks[i].minor || i+1 < len(o.chunks) && o.chunks[i+1].minor {
		return o.layer - 1
	}
	return o.layer
}

// partEnd returns the end of the part that a writer begins at the given chunk.
func (o *Outline) partEnd(first int) int {
	end := first + 1
	for size := o.chunks[first].size; end < len(o.chunks) && o.chunks[end].minor && size < fullPart; end++ {
		size += o.chunks[end].size
	}
	return end
}

// find returns the chunk in which a key belongs.
func (o *Outline) find(key []byte) int {
	return sort.Search(len(o.chunks)-1, func(i int) bool { return bytes.Compare(o.chunks[i+1].key, key) > 0 })
}

// cover returns the chunks [first, end) that may have keys of s.
func (o *Outline) cover(s span) (first, end int) {
	first, end = o.find(s.from), len(o.chunks)
	if len(s.to) > 0 {
		if end = o.find(s.to); !bytes.Equal(o.chunks[end].key, s.to) {
			end++
		}
	}
	return first, end
}

// keys returns the span of the chunks [first, end).
func (o *Outline) keys(first, end int) span {
	s := span{from: o.chunks[first].key}
	if end < len(o.chunks) {
		s.to = o.chunks[end].key
	}
	return s
}

// twin returns the position of the chunk with the same records as c, or -1.
func (o *Outline) twin(c *chunk) int {
	if i := o.find(c.key); o.chunks[i].sameRecords(c) {
		return i
	}
	return -1
}

// newOutline computes the root of chunks.
func newOutline(layer int, chunks []chunk) (*Outline, error) {
	o := &Outline{layer: layer, root: chunks[0].tree, chunks: chunks}
	if len(chunks) == 1 {
		return o, nil
	}
	b := newBuilder()
	defer freeBuilder(b)
	if err := o.feed(b, b.AddAt); err != nil {
		return nil, err
	}
	o.root = b.Root()
	return o, nil
}

// feed gives the subtrees to b, and the cut keys to addCut, which must add them to b.
func (o *Outline) feed(b *mst.Builder, addCut func(key []byte, value mst.CID, layer int) error) error {
	for i := range o.chunks {
		c := &o.chunks[i]
		if i > 0 {
			layer := mst.Layer(c.key)
			if layer < max(o.layer-1, 1) {
				return fmt.Errorf("key %q is too far below the cut layer", c.key)
			}
			if err := addCut(c.key, c.value, layer); err != nil {
				return err
			}
		}
		if err := b.AddSubtree(c.tree, o.above(i)-1); err != nil {
			return err
		}
	}
	return nil
}

const outlineVersion = 1

// MarshalBinary encodes the outline in about 130 bytes for each 1,024 records.
// The error is nil unless the outline is the zero value.
func (o *Outline) MarshalBinary() ([]byte, error) {
	if len(o.chunks) == 0 {
		return nil, errors.New("the outline is empty")
	}
	b := append([]byte{outlineVersion, byte(o.layer)}, o.root[:]...)
	b = appendIndex(b, o.chunks)
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli)), nil
}

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data.
func (o *Outline) UnmarshalBinary(data []byte) error {
	const start = 2 + cidSize
	end := len(data) - crc32.Size
	switch {
	case end < start || crc32.Checksum(data[:end], castagnoli) != binary.LittleEndian.Uint32(data[end:]):
		return errors.New("outline: wrong checksum")
	case data[0] != outlineVersion:
		return fmt.Errorf("outline: unknown version %d", data[0])
	}
	parsed, err := parseIndex(data[start:end], int(data[1]), mst.CID(data[2:]))
	if err != nil {
		return fmt.Errorf("outline: %w", err)
	}
	*o = *parsed
	return nil
}
