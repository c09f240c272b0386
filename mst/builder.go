package mst

import (
	"bytes"
	"fmt"

	"github.com/starmirror/starmirror/internal/cbor"
)

// A Builder computes the canonical tree of keys that arrive in order. It holds one
// unfinished node per layer, and allocates nothing once its buffers have grown.
// The zero value is ready to use. A call that fails changes nothing.
type Builder struct {
	// OnNode, if set, is called for each finished node, children before parents.
	// The block is valid only during the call.
	OnNode func(layer int, cid CID, block []byte)

	levels []level
	height int // one more than the highest layer that has had a key; 0 with no keys
	last   int // the layer of the last key
	floor  int // the lowest layer that the next key may have; above 0 after a subtree
}

// A level is the unfinished node of one layer. An entry's subtree is encoded before its
// value but known only later, so the last entry stays open: buf ends after its key.
type level struct {
	buf   []byte // headRoom spare bytes, then the entries
	count int
	key   []byte // of the open entry
	value CID    // of the open entry
	left  CID
	link  CID // the subtree after the open entry, or before the first

	// known, if set, is a block that this node is expected to equal. It saves hashing.
	known    []byte
	knownCID CID
}

const (
	headRoom = len(nodeOpen) + 3 // the array's head takes 3 bytes at most
	finished = maxLayer + 2      // a floor that no key or subtree reaches
)

// Reset empties the builder, keeping its buffers and OnNode.
func (b *Builder) Reset() {
	for i := range b.levels {
		l := &b.levels[i]
		l.count, l.link, l.known = 0, CID{}, nil
	}
	b.height, b.last, b.floor = 0, 0, 0
}

// Add appends a key, which must sort after every earlier one. The key is not retained.
func (b *Builder) Add(key []byte, value CID) error {
	return b.AddAt(key, value, Layer(key))
}

// AddAt is [Builder.Add] for a caller that already has Layer(key).
func (b *Builder) AddAt(key []byte, value CID, layer int) error {
	switch {
	case len(key) == 0 || len(key) > MaxKeySize:
		return badKeySize(len(key))
	case value.IsZero():
		return fmt.Errorf("%w: key %q has a null value", ErrUnsupportedLink, string(key))
	case layer < 0 || layer > maxLayer:
		return wrongLayer(key, layer)
	case layer < b.floor:
		return notCanonical("key %q of layer %d follows a finished subtree that reaches that layer", string(key), layer)
	case b.height > 0 && bytes.Compare(key, b.levels[b.last].key) <= 0:
		return outOfOrder(key, b.levels[b.last].key)
	}
	l := b.level(layer)
	if l.count == MaxEntries {
		return fmt.Errorf("%w: key %q is past the limit of %d entries", ErrTooWide, string(key), MaxEntries)
	}
	b.finishBelow(layer)
	shared := 0
	if l.count > 0 {
		shared = commonPrefix(l.key, key)
	}
	l.closeEntry()
	l.buf = appendKey(l.buf, key, shared)
	l.key = append(l.key[:shared], key[shared:]...)
	l.value = value
	l.count++
	b.height, b.last, b.floor = max(b.height, layer+1), layer, 0
	return nil
}

// AddSubtree links a finished subtree, whose top node is on the given layer, after the
// keys added so far. The keys on both sides of it must be on higher layers. The caller
// vouches for its contents. A zero cid does nothing.
func (b *Builder) AddSubtree(cid CID, layer int) error {
	switch {
	case cid.IsZero():
		return nil
	case layer < 0 || layer >= maxLayer:
		return notCanonical("no subtree can be on layer %d", layer)
	case b.floor > 0 || b.height > 0 && b.last <= layer:
		return notCanonical("subtree %s of layer %d does not follow a key of a higher layer", cid, layer)
	}
	b.level(layer + 1).link = cid
	b.floor = layer + 1
	return nil
}

// Root finishes the tree and returns its root. If all that was added is one subtree,
// that is the root. Nothing can be added afterwards until [Builder.Reset].
func (b *Builder) Root() CID {
	if root := b.RootAt(0); !root.IsZero() {
		return root
	}
	if b.OnNode != nil {
		b.OnNode(0, emptyRoot, []byte(emptyNode))
	}
	return emptyRoot
}

// RootAt finishes the tree as a subtree of a larger one: a root below the given layer is
// wrapped in nodes without entries up to it. With nothing added it returns zero.
func (b *Builder) RootAt(layer int) CID {
	above := max(min(layer, maxLayer)+1, b.height, 1)
	for i := above + 1; i < len(b.levels); i++ {
		if !b.levels[i].link.IsZero() { // a lone subtree, or the result of an earlier call
			above = i
		}
	}
	top := b.level(above)
	b.finishBelow(above)
	b.floor = finished
	return top.link
}

// level returns the node of a layer. Asking for a higher one may move it.
func (b *Builder) level(layer int) *level {
	for len(b.levels) <= layer {
		b.levels = append(b.levels, level{})
	}
	return &b.levels[layer]
}

// finishBelow finishes the nodes under a layer, and links each to the one above.
func (b *Builder) finishBelow(layer int) {
	for i := range layer {
		l := &b.levels[i]
		if l.count == 0 && l.link.IsZero() {
			continue
		}
		block := l.finish()
		cid := &b.levels[i+1].link
		if bytes.Equal(block, l.known) {
			*cid = l.knownCID
		} else {
			*cid = Sum(block)
		}
		if b.OnNode != nil {
			b.OnNode(i, *cid, block)
		}
	}
}

// closeEntry gives the waiting subtree to the open entry, or starts the node with it.
func (l *level) closeEntry() {
	if l.count == 0 {
		var room [headRoom]byte
		l.buf, l.left = append(l.buf[:0], room[:]...), l.link
	} else {
		l.buf = appendLinks(l.buf, &l.link, &l.value)
	}
	l.link = CID{}
}

// finish returns the node's block and leaves the level empty.
func (l *level) finish() []byte {
	l.closeEntry()
	l.buf = appendLink(append(l.buf, fieldL...), &l.left)
	var room [headRoom]byte
	head := cbor.AppendHead(append(room[:0], nodeOpen...), cbor.Array, uint64(l.count))
	block := l.buf[headRoom-len(head):]
	copy(block, head)
	l.count = 0
	return block
}
