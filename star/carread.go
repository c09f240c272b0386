package star

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/car"
	"github.com/starmirror/starmirror/mst"
)

var errUnknownFormat = errors.New("not a repo in CAR, STAR-lite or pack format")

// A carTree holds the blocks of a CAR, and walks the tree in them.
type carTree struct {
	opts    Options
	table   *blockTable
	spilled *spilledBlocks // nil while the blocks fit in table
}

func newCARTree(opts Options) *carTree {
	return &carTree{opts: opts, table: newBlockTable()}
}

func (c *carTree) close() {
	if c.spilled != nil {
		c.spilled.store.Close()
	}
	c.table.reset()
	blockTables.Put(c.table)
}

// load reads the whole CAR. The cursor reports what the CAR lacks as items.
func (c *carTree) load(w *window) (Header, cursor, error) {
	rootBlock, err := c.readBlocks(w)
	if err != nil {
		return Header{}, nil, err
	}
	var h Header
	switch {
	case hasPrefix(rootBlock, nodePrefix):
		h.Root = mst.Sum(rootBlock)
	case len(rootBlock) > commit.MaxSize:
		return Header{}, nil, errorOf(ErrTooLarge, "the commit is too large: %d bytes, and the limit is %d", len(rootBlock), commit.MaxSize)
	default:
		signed, err := commit.Parse(rootBlock)
		if err != nil {
			return Header{}, nil, c.explainCommit(rootBlock, err)
		}
		h = Header{Root: signed.Data, Commit: &signed}
	}
	items, err := c.walk(h.Root)
	return h, items, err
}

func (c *carTree) readBlocks(w *window) (rootBlock []byte, err error) {
	// Without this, a short text would pass for a CAR that is cut in its header.
	const cborMap = 5
	if _, width := binary.Uvarint(w.unread); width > 0 && width < len(w.unread) && w.unread[width]>>5 != cborMap {
		return nil, errUnknownFormat
	}
	r, err := car.NewReader(w)
	if err != nil {
		return nil, carError(err)
	}
	for found := false; ; {
		cid, block, err := r.Next()
		switch {
		case atEnd(err) && found:
			return rootBlock, nil
		case atEnd(err):
			return nil, errorOf(ErrIncomplete, "the CAR ends at byte %v without its commit, block %s: it is probably cut short", number(r.Offset()), r.Root)
		case err != nil:
			return nil, carError(err)
		case cid == r.Root && !found:
			rootBlock, found = bytes.Clone(block), true
		}
		if c.spilled == nil {
			if c.table.add(cid[:], block); c.table.size() > c.opts.budget() {
				c.spilled = spillBlocks(c.table, c.opts)
			}
		} else if err := c.spilled.add(cid[:], block); err != nil {
			return nil, err
		}
	}
}

func carError(err error) error {
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errorOf(ErrIncomplete, "the file is cut short: %w", err)
	case errors.Is(err, car.ErrTooLarge):
		return &kindError{ErrTooLarge, err}
	case errors.Is(err, car.ErrNotCAR):
		return fmt.Errorf("%w (%w)", errUnknownFormat, err)
	}
	return err
}

func (c *carTree) walk(root mst.CID) (cursor, error) {
	if c.spilled != nil {
		return c.spilled.walk(root)
	}
	c.table.index()
	return &treeWalk{table: c.table, pending: root, top: atRoot}, nil
}

// explainCommit adds to the refusal of a commit, such as one of version 2,
// that the file is also only a slice.
func (c *carTree) explainCommit(block []byte, refusal error) error {
	_, link, _ := bytes.Cut(block, []byte("\x64data\xd8\x2a\x58\x25\x00"))
	root, err := mst.CIDFromBytes(link[:min(len(link), binaryCIDSize)])
	if err != nil {
		return refusal
	}
	items, err := c.walk(root)
	if err != nil {
		return refusal
	}
	var seq sequence
	err = each(items, func(it *item) error {
		if it.lacks != lacksNothing {
			return ErrIncomplete
		}
		return seq.admit(it.key, it.record)
	})
	if errors.Is(err, ErrIncomplete) {
		return fmt.Errorf("%w; and the file is a CAR slice, not a whole repo", refusal)
	}
	return refusal
}

func lackError(it *item) error {
	what := fmt.Sprintf("tree node %s", it.cid)
	if it.lacks == lacksRecord {
		what = fmt.Sprintf("record %q, block %s", it.key, it.cid)
	}
	return &kindError{mst.ErrMissingBlock, errorOf(ErrIncomplete,
		"the CAR lacks %s: it is a CAR slice or is cut short, and not a whole repo", what)}
}

func notCanonicalRoot(got, want mst.CID) error {
	return fmt.Errorf("%w: its keys make a tree with root %s, not %s, so one is on the wrong layer or in the wrong subtree",
		mst.ErrNotCanonical, got, want)
}

const (
	nodePrefix = "\xa2\x61e"
	atRoot     = -1 // the layer of a node that nothing links to
)

// decodeNode reads a node that is linked as one of the given layer, and returns
// its layer. It checks enough to bound a walk; rebuilding the root checks the rest.
func decodeNode(n *mst.Node, cid mst.CID, block []byte, layer int) (int, error) {
	err := n.Decode(block)
	if err == nil {
		layer, err = nodeLayer(n, layer)
	}
	if err != nil {
		return 0, fmt.Errorf("tree node %s: %w", cid, err)
	}
	return layer, nil
}

func nodeLayer(n *mst.Node, layer int) (int, error) {
	links := !n.Left.IsZero()
	if len(n.Entries) > 0 {
		own := mst.Layer(n.Entries[0].Key)
		if layer != atRoot && own != layer {
			return 0, fmt.Errorf("%w: key %q belongs on layer %d, not %d", mst.ErrNotCanonical, n.Entries[0].Key, own, layer)
		}
		layer = own
	} else if links == (layer == atRoot) {
		return 0, fmt.Errorf("%w: a node without entries was not pruned", mst.ErrNotCanonical)
	}
	if layer > 0 {
		return layer, nil
	}
	for i := range n.Entries {
		links = links || !n.Entries[i].Right.IsZero()
	}
	if links {
		return 0, fmt.Errorf("%w: a node of layer 0 has a subtree", mst.ErrNotCanonical)
	}
	return 0, nil
}

// A treeWalk is a cursor over a tree whose blocks are in memory. Its caller
// must stop at a key out of order: a subtree linked many times yields no end of them.
type treeWalk struct {
	table   *blockTable
	pending mst.CID // the subtree to enter next, or zero
	top     int     // the root's layer
	path    []step  // from the root down; kept past depth for its buffers
	depth   int
}

type step struct {
	node mst.Node
	next int
}

func (w *treeWalk) next(it *item) error {
	for !w.pending.IsZero() {
		cid, layer := w.pending, w.top-w.depth
		w.pending = mst.CID{}
		block, position := w.table.find(&cid)
		if position < 0 {
			*it = item{cid: cid, lacks: lacksSubtree, layer: layer}
			return nil
		}
		if w.depth == len(w.path) {
			w.path = append(w.path, step{})
		}
		s := &w.path[w.depth]
		layer, err := decodeNode(&s.node, cid, block, layer)
		if err != nil {
			return err
		}
		w.top = layer + w.depth
		s.next, w.pending = 0, s.node.Left
		w.depth++
	}
	for ; w.depth > 0; w.depth-- {
		if s := &w.path[w.depth-1]; s.next < len(s.node.Entries) {
			e := &s.node.Entries[s.next]
			s.next++
			w.pending = e.Right
			block, position := w.table.find(&e.Value)
			if *it = (item{key: e.Key, record: block, cid: e.Value}); position < 0 {
				it.lacks = lacksRecord
			}
			return nil
		}
	}
	return io.EOF
}
