package mst

import (
	"bytes"
	"fmt"
	"slices"
)

// An Op is the change to one key. A zero CID means that the key is absent:
// a create has no Prev, and a delete has no Value.
type Op struct {
	Key         []byte
	Value, Prev CID
}

// A Partial checks commits against the nodes that come with them. It holds only scratch
// memory, so that repeated use does not allocate. The zero value is ready to use.
// It is not safe for concurrent use.
type Partial struct {
	get        func(CID) ([]byte, bool)
	ops        []Op // sorted by key
	top        Node
	nodes      []Node  // by layer
	undo, redo Builder // the tree without the ops, and with them
}

// Invert checks that the tree at root shows the result of the ops, and returns the root
// that it had before them. It also builds the tree with the ops applied again and demands
// the same root. So if prev is the root of a canonical tree, root is the canonical root of
// that tree with the ops applied.
//
// The ops have distinct keys and may come in any order. get returns blocks that are already
// checked against their CIDs and stay valid until Invert returns. It is asked for the nodes
// on the way to each op's key and, for a create, to the keys on either side. No fewer would
// do: a subtree that touches a new key could hide keys from its other side.
//
// A node that get lacks gives [ErrMissingBlock]; ops that contradict the tree give [ErrOpMismatch].
func (p *Partial) Invert(root CID, ops []Op, get func(CID) ([]byte, bool)) (prev CID, err error) {
	if len(ops) == 0 {
		return root, nil
	}
	defer p.release()
	p.get = get
	if err := p.sortOps(ops); err != nil {
		return CID{}, err
	}
	if err := p.tree(root); err != nil {
		return CID{}, err
	}
	if again := p.redo.Root(); again != root {
		return CID{}, notCanonical("the ops lead to root %s, not %s", again, root)
	}
	return p.undo.Root(), nil
}

// release drops every reference to the caller's memory.
func (p *Partial) release() {
	p.get = nil
	clear(p.ops)
	p.undo.Reset()
	p.redo.Reset()
}

func (p *Partial) sortOps(ops []Op) error {
	p.ops = append(p.ops[:0], ops...)
	slices.SortFunc(p.ops, func(a, b Op) int { return bytes.Compare(a.Key, b.Key) })
	for i := 1; i < len(p.ops); i++ {
		if key := p.ops[i].Key; bytes.Equal(key, p.ops[i-1].Key) {
			return fmt.Errorf("%w: two ops on %q", ErrOpMismatch, key)
		}
	}
	return nil
}

// A span is the key range of one link, as the ops see it.
type span struct {
	ops []Op // those strictly inside the range
	// afterNew and beforeNew say that the key which bounds the range was created by an op.
	afterNew, beforeNew bool
}

// tree feeds both builders in one pass, in key order: the keys of the nodes that the ops
// touch, and every other subtree as a link. Such a subtree lies between the same two keys
// before and after the ops, so it is the same subtree, and the order of ops plays no part.
func (p *Partial) tree(root CID) error {
	if root == emptyRoot {
		return p.absent(p.ops)
	}
	block, err := p.load(&p.top, root)
	if err != nil {
		return err
	}
	layer, err := rootLayer(&p.top)
	if err != nil {
		return inNode(root, err)
	}
	for len(p.nodes) < layer {
		p.nodes = append(p.nodes, Node{})
	}
	return p.node(&p.top, root, block, layer, span{ops: p.ops})
}

func (p *Partial) load(n *Node, cid CID) ([]byte, error) {
	block, ok := p.get(cid)
	if !ok {
		return nil, inNode(cid, ErrMissingBlock)
	}
	if err := n.Decode(block); err != nil {
		return nil, inNode(cid, err)
	}
	return block, nil
}

func (p *Partial) subtree(cid CID, layer int, s span) error {
	if cid.IsZero() {
		return p.absent(s.ops)
	}
	if len(s.ops) == 0 && !s.afterNew && !s.beforeNew {
		if err := p.undo.AddSubtree(cid, layer); err != nil {
			return err
		}
		return p.redo.AddSubtree(cid, layer)
	}
	n := &p.nodes[layer]
	block, err := p.load(n, cid)
	if err != nil {
		return err
	}
	return p.node(n, cid, block, layer, s)
}

func (p *Partial) node(n *Node, cid CID, block []byte, layer int, s span) error {
	if err := checkShape(n, layer); err != nil {
		return inNode(cid, err)
	}
	l := p.redo.level(layer)
	l.known, l.knownCID = block, cid

	link, anchored := n.Left, false
	for i := range n.Entries {
		e := &n.Entries[i]
		var below []Op
		var op *Op
		below, op, s.ops = cutOps(s.ops, e.Key)
		prev := e.Value
		if op != nil {
			if op.Value != e.Value {
				return fmt.Errorf("%w: %q has the value %s", ErrOpMismatch, e.Key, e.Value)
			}
			prev = op.Prev
		}
		// The old tree vouches that the keys it had in one node share a layer,
		// so hashing one of them is enough. A new key has no such witness.
		created := prev.IsZero()
		if (created || !anchored) && Layer(e.Key) != layer {
			return inNode(cid, wrongLayer(e.Key, layer))
		}
		anchored = anchored || !created

		if err := p.subtree(link, layer-1, span{below, s.afterNew, created}); err != nil {
			return err
		}
		if err := p.redo.AddAt(e.Key, e.Value, layer); err != nil {
			return err
		}
		if !created {
			if err := p.undo.AddAt(e.Key, prev, layer); err != nil {
				return err
			}
		}
		link, s.afterNew = e.Right, created
	}
	return p.subtree(link, layer-1, s)
}

// absent undoes ops whose keys fall where the tree has nothing.
func (p *Partial) absent(ops []Op) error {
	for i := range ops {
		op := &ops[i]
		if !op.Value.IsZero() {
			return fmt.Errorf("%w: %q is not in it", ErrOpMismatch, op.Key)
		}
		if op.Prev.IsZero() {
			continue
		}
		if err := p.undo.Add(op.Key, op.Prev); err != nil {
			return err
		}
	}
	return nil
}

// cutOps splits sorted ops into those below key, the one on it if any, and those above.
func cutOps(ops []Op, key []byte) (below []Op, on *Op, above []Op) {
	for i := range ops {
		switch order := bytes.Compare(ops[i].Key, key); {
		case order == 0:
			return ops[:i], &ops[i], ops[i+1:]
		case order > 0:
			return ops[:i], nil, ops[i:]
		}
	}
	return ops, nil, nil
}
