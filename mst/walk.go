package mst

import "bytes"

// Walk calls visit for every key of a tree, in order. If it succeeds, the tree is whole
// and canonical. It holds one node per layer.
//
// get returns the block of a node, already checked against its CID, or an error such as
// [ErrMissingBlock]; Walk adds the CID to it. The block need only live until the next call
// to get or visit. The key passed to visit is valid only during the call, and an error
// from visit is returned as it is.
func Walk(root CID, get func(CID) ([]byte, error), visit func(key []byte, value CID) error) error {
	w := walker{get: get, visit: visit}
	var top Node
	if err := w.load(&top, root); err != nil || root == emptyRoot {
		return err
	}
	layer, err := rootLayer(&top)
	if err != nil {
		return inNode(root, err)
	}
	w.nodes = make([]Node, layer)
	return w.node(&top, root, layer)
}

type walker struct {
	get   func(CID) ([]byte, error)
	visit func([]byte, CID) error
	nodes []Node // by layer
	last  []byte // the last key visited
}

func (w *walker) load(n *Node, cid CID) error {
	block, err := w.get(cid)
	if err == nil {
		err = n.Decode(block)
	}
	if err != nil {
		return inNode(cid, err)
	}
	return nil
}

func (w *walker) node(n *Node, cid CID, layer int) error {
	if err := checkShape(n, layer); err != nil {
		return inNode(cid, err)
	}
	if err := w.subtree(n.Left, layer-1); err != nil {
		return err
	}
	for i := range n.Entries {
		e := &n.Entries[i]
		if Layer(e.Key) != layer {
			return inNode(cid, wrongLayer(e.Key, layer))
		}
		// Rising keys also bound the work: no subtree can be linked twice.
		if bytes.Compare(e.Key, w.last) <= 0 {
			return inNode(cid, outOfOrder(e.Key, w.last))
		}
		w.last = append(w.last[:0], e.Key...)
		if err := w.visit(e.Key, e.Value); err != nil {
			return err
		}
		if err := w.subtree(e.Right, layer-1); err != nil {
			return err
		}
	}
	return nil
}

func (w *walker) subtree(cid CID, layer int) error {
	if cid.IsZero() {
		return nil
	}
	n := &w.nodes[layer]
	if err := w.load(n, cid); err != nil {
		return err
	}
	return w.node(n, cid, layer)
}

// rootLayer returns the layer of the top node of a tree that is not empty.
func rootLayer(n *Node) (int, error) {
	if len(n.Entries) == 0 {
		return 0, notCanonical("the top node has no entries")
	}
	return Layer(n.Entries[0].Key), nil
}

// checkShape checks that a node leads to a key, and that no link goes below layer 0.
func checkShape(n *Node, layer int) error {
	if len(n.Entries) == 0 && n.Left.IsZero() {
		return notCanonical("an empty subtree was not pruned")
	}
	if layer > 0 {
		return nil
	}
	links := !n.Left.IsZero()
	for i := range n.Entries {
		links = links || !n.Entries[i].Right.IsZero()
	}
	if links {
		return notCanonical("a node of layer 0 has a subtree")
	}
	return nil
}
