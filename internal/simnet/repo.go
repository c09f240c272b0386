package simnet

import (
	"encoding/binary"
	"io"
	"math/rand/v2"
)

// A snapshot is one signed state of a repo. It never changes.
type snapshot struct {
	commit  *block
	rev     string
	root    digest
	tree    *node
	records int
}

// signSnapshot seals tree and signs it.
func signSnapshot(k key, did, rev string, tree *node, records int) *snapshot {
	s := &snapshot{rev: rev, tree: tree, records: records}
	scratch := make(cbor, 0, 1024)
	tree.seal(&scratch)
	s.root = s.top().cid
	sig := k.sign(encodeCommit(scratch[:0], did, rev, s.root, nil))
	s.commit = newBlock(encodeCommit(make(cbor, 0, 160+len(did)), did, rev, s.root, sig))
	return s
}

func encodeCommit(c cbor, did, rev string, root digest, sig []byte) cbor {
	if sig == nil {
		c = c.object(5).text("did").text(did).text("rev").text(rev)
	} else {
		c = c.object(6).text("did").text(did).text("rev").text(rev).text("sig").bytes(sig)
	}
	return c.text("data").link(root).text("prev").null().text("version").int(3)
}

// top returns the root node, which an empty repo has too.
func (s *snapshot) top() *node {
	if s.tree != nil {
		return s.tree
	}
	empty := &node{}
	empty.seal(new(cbor))
	return empty
}

// A part is a block of a CAR. Nodes are encoded only when they are written.
type part struct {
	node  *node
	block *block
}

func (p part) cid() digest {
	if p.node != nil {
		return p.node.cid
	}
	return p.block.cid
}

func (p part) appendTo(b []byte, scratch *cbor) []byte {
	if p.node == nil {
		return appendCARBlock(b, p.block.cid, p.block.data)
	}
	*scratch = p.node.encode((*scratch)[:0])
	return appendCARBlock(b, p.node.cid, *scratch)
}

// parts lists the blocks of the whole repo in stream order.
func (s *snapshot) parts() []part {
	parts := append(make([]part, 0, s.records+s.records/3+8), part{block: s.commit})
	s.top().walk(
		func(n *node) { parts = append(parts, part{node: n}) },
		func(e *entry) { parts = append(parts, part{block: e.record}) },
	)
	return parts
}

// distinct keeps the first part of each CID.
func distinct(parts []part) []part {
	seen := make(map[digest]bool, len(parts))
	kept := parts[:0]
	for _, p := range parts {
		if !seen[p.cid()] {
			seen[p.cid()] = true
			kept = append(kept, p)
		}
	}
	return kept
}

// shuffle puts parts in an order that depends on the commit alone.
func (s *snapshot) shuffle(parts []part) []part {
	rng := rand.New(rand.NewPCG(binary.LittleEndian.Uint64(s.commit.cid[:]), 0))
	rng.Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
	return parts
}

// exportParts lists the blocks as a host sends them: shuffled, a shared block once, and one block in 100 twice.
func (s *snapshot) exportParts() []part {
	parts := distinct(s.parts())
	for i, n := 1, len(parts); i < n; i += 100 {
		parts = append(parts, parts[i])
	}
	return s.shuffle(parts)
}

func writeCAR(w io.Writer, root digest, parts []part) error {
	const flushAt = 64 << 10
	buf := appendCARHeader(make([]byte, 0, min(512*len(parts), flushAt+4096)), root)
	var scratch cbor
	for _, p := range parts {
		if len(buf) >= flushAt {
			if _, err := w.Write(buf); err != nil {
				return err
			}
			buf = buf[:0]
		}
		buf = p.appendTo(buf, &scratch)
	}
	_, err := w.Write(buf)
	return err
}
