package mst

import (
	"fmt"

	"github.com/starmirror/starmirror/internal/cbor"
)

// MaxEntries is the most entries that a node may have, which keeps its block under 2 MiB.
// A node has four on average; only mined keys come near the limit.
const MaxEntries = 2048

// A node has one encoding, so it is read and written as fixed text around its variable parts:
//
//	a2 "e" array(n)
//	    a4 "k" bytes(suffix) "p" uint(shared) "t" link|null "v" link    n times
//	"l" link|null
const (
	nodeOpen   = "\xa2\x61e"
	entryOpen  = "\xa4\x61k"
	fieldP     = "\x61p"
	fieldT     = "\x61t"
	fieldV     = "\x61v"
	fieldL     = "\x61l"
	null       = "\xf6"
	linkTag    = "\xd8\x2a"
	linkPrefix = linkTag + "\x58\x25\x00" + cidPrefix
	linkSize   = len(linkPrefix) + len(CID{})
	emptyNode  = nodeOpen + "\x80" + fieldL + null
)

var emptyRoot = Sum([]byte(emptyNode))

// EmptyRoot returns the root of the tree with no keys.
func EmptyRoot() CID { return emptyRoot }

// A Node is one block of a tree.
type Node struct {
	Left    CID // the subtree below the first key, or zero
	Entries []Entry

	keys []byte // backs the keys of Entries after Decode
}

// An Entry is one key of a node.
type Entry struct {
	Key   []byte // whole, not prefix-compressed
	Value CID
	Right CID // the subtree between this key and the next, or zero
}

// AppendTo appends the node's block. The entries must be in key order.
func (n *Node) AppendTo(dst []byte) []byte {
	dst = cbor.AppendHead(append(dst, nodeOpen...), cbor.Array, uint64(len(n.Entries)))
	var before []byte
	for i := range n.Entries {
		e := &n.Entries[i]
		dst = appendKey(dst, e.Key, commonPrefix(before, e.Key))
		dst = appendLinks(dst, &e.Right, &e.Value)
		before = e.Key
	}
	return appendLink(append(dst, fieldL...), &n.Left)
}

func appendKey(dst, key []byte, shared int) []byte {
	dst = cbor.AppendHead(append(dst, entryOpen...), cbor.Bytes, uint64(len(key)-shared))
	dst = append(dst, key[shared:]...)
	return cbor.AppendHead(append(dst, fieldP...), cbor.Uint, uint64(shared))
}

func appendLinks(dst []byte, right, value *CID) []byte {
	dst = appendLink(append(dst, fieldT...), right)
	return appendLink(append(dst, fieldV...), value)
}

func appendLink(dst []byte, c *CID) []byte {
	if *c == (CID{}) {
		return append(dst, null...)
	}
	return append(append(dst, linkPrefix...), c[:]...)
}

// Decode reads a block, accepting only the bytes that [Node.AppendTo] would write for
// sorted entries. It does not check layers. The node keeps no reference to block, and
// reuses its memory: entries and keys are valid until the next Decode.
func (n *Node) Decode(block []byte) error {
	n.Left, n.Entries, n.keys = CID{}, n.Entries[:0], n.keys[:0]
	r := nodeReader{block: block}
	if !r.literal(nodeOpen) {
		return r.malformed()
	}
	count, ok := r.head(cbor.Array)
	if !ok {
		return r.malformed()
	}
	if count > MaxEntries {
		return fmt.Errorf("%w: %d entries, and the limit is %d", ErrTooWide, count, MaxEntries)
	}
	var key []byte
	for i := range count {
		suffix, shared, ok := r.key()
		if !ok {
			return r.malformed()
		}
		if err := checkPrefix(key, suffix, shared); err != nil {
			return err
		}
		start := len(n.keys)
		n.keys = append(append(n.keys, key[:shared]...), suffix...)
		key = n.keys[start:len(n.keys):len(n.keys)]
		n.Entries = append(n.Entries, Entry{Key: key})
		e := &n.Entries[i]
		if !r.literal(fieldT) || !r.literal(null) && !r.link(&e.Right) || !r.literal(fieldV) || !r.link(&e.Value) {
			return r.malformed()
		}
	}
	if !r.literal(fieldL) || !r.literal(null) && !r.link(&n.Left) || r.pos != len(block) {
		return r.malformed()
	}
	return nil
}

// checkPrefix checks that before[:shared]+suffix sorts after before and shares no more with it.
func checkPrefix(before, suffix []byte, shared int) error {
	size := shared + len(suffix)
	switch {
	case shared > len(before):
		return notCanonical("an entry shares %d bytes with a key of %d", shared, len(before))
	case size == 0 || size > MaxKeySize:
		return badKeySize(size)
	case len(suffix) == 0 || shared < len(before) && suffix[0] < before[shared]:
		return outOfOrder(append(before[:shared:shared], suffix...), before)
	case shared < len(before) && suffix[0] == before[shared]:
		return notCanonical("the entry after %q does not use the whole shared prefix", string(before))
	}
	return nil
}

// A nodeReader matches the parts of a node. A failed match leaves pos at the fault.
type nodeReader struct {
	block []byte
	pos   int
}

func (r *nodeReader) literal(s string) bool {
	if rest := r.block[r.pos:]; len(rest) < len(s) || string(rest[:len(s)]) != s {
		return false
	}
	r.pos += len(s)
	return true
}

// head reads a shortest-form head. No number in a node needs more than 16 bits.
func (r *nodeReader) head(major cbor.Major) (int, bool) {
	b := r.block[r.pos:]
	if len(b) < 3 { // every head in a node has at least two bytes after it
		return 0, false
	}
	switch info := b[0] - byte(major)<<5; {
	case info < 24:
		r.pos++
		return int(info), true
	case info == 24 && b[1] >= 24:
		r.pos += 2
		return int(b[1]), true
	case info == 25 && b[1] != 0:
		r.pos += 3
		return int(b[1])<<8 | int(b[2]), true
	}
	return 0, false
}

func (r *nodeReader) key() (suffix []byte, shared int, ok bool) {
	if !r.literal(entryOpen) {
		return nil, 0, false
	}
	size, ok := r.head(cbor.Bytes)
	if !ok || size > len(r.block)-r.pos {
		return nil, 0, false
	}
	suffix = r.block[r.pos : r.pos+size]
	r.pos += size
	if !r.literal(fieldP) {
		return nil, 0, false
	}
	shared, ok = r.head(cbor.Uint)
	return suffix, shared, ok
}

func (r *nodeReader) link(c *CID) bool {
	b := r.block[r.pos:]
	if len(b) < linkSize || string(b[:len(linkPrefix)]) != linkPrefix {
		return false
	}
	if *c = CID(b[len(linkPrefix):]); *c == (CID{}) {
		return false
	}
	r.pos += linkSize
	return true
}

// malformed explains why matching stopped.
func (r *nodeReader) malformed() error {
	c := cbor.NewStrict(r.block[r.pos:])
	if link := c.Link(); c.Err() == nil {
		if _, err := CIDFromBytes(link); err != nil {
			return err
		}
	}
	return notCanonical("not the encoding of a tree node, at byte %d of %d", r.pos, len(r.block))
}
