package star

import (
	"bytes"
	"io"
	"math"

	"github.com/starmirror/starmirror/internal/car"
	"github.com/starmirror/starmirror/internal/spill"
	"github.com/starmirror/starmirror/mst"
)

// A preorder turns the order in which a builder finishes nodes, children first,
// into stream order, parents first. Within one layer the two orders agree. So
// each layer has a log, in which a node is tagged with the position at which it
// began, and merging the logs with the records needs no plan and no seeking.
//
// It keeps only the nodes under which a key of its span would be, and these
// prove what the span holds.
type preorder struct {
	b       *mst.Builder
	store   *spill.Store
	keys    span
	layers  []nodeLog
	records *spill.Log

	position int64
	reached  bool // the nodes now being finished end after the span starts
	past     int  // nodes below this layer begin after the span ends
}

type nodeLog struct {
	*spill.Log       // nil until the layer has a node
	began      int64 // writing: the position of the unfinished node
	due        int64 // reading: the position of the next node
}

const never = math.MaxInt64

func newPreorder(store *spill.Store, keys span) *preorder {
	p := &preorder{b: newBuilder(), store: store, keys: keys, records: store.NewLog()}
	p.b.OnNode = p.onNode
	return p
}

func (p *preorder) reset() {
	for i := range p.layers {
		if l := &p.layers[i]; l.Log != nil {
			l.Reset()
		}
		p.layers[i].began = 0
	}
	p.records.Reset()
	p.position, p.reached, p.past = 0, false, 0
}

func (p *preorder) grow(layers int) {
	for len(p.layers) < layers {
		p.layers = append(p.layers, nodeLog{})
	}
}

func (p *preorder) onNode(layer int, cid mst.CID, block []byte) {
	if !p.reached || layer < p.past {
		return
	}
	p.grow(layer + 1)
	l := &p.layers[layer]
	if l.Log == nil {
		l.Log = p.store.NewLog()
	}
	var tag [8]byte
	le.PutUint64(tag[:], uint64(l.began))
	l.Append(tag[:])
	l.Append(cid[:], block)
}

// addKey adds a key to the tree. If it counts, the position moves past it.
func (p *preorder) addKey(key []byte, value mst.CID, layer int, counts bool) error {
	p.reached = p.reached || bytes.Compare(key, p.keys.from) > 0
	if err := p.b.AddAt(key, value, layer); err != nil {
		return err
	}
	if counts {
		p.position++
	}
	p.grow(layer)
	for i := range layer {
		p.layers[i].began = p.position
	}
	if layer > p.past && p.keys.endsBy(key) {
		p.past = layer
	}
	return nil
}

func (p *preorder) addRecord(it *item) error {
	wanted := p.keys.has(it.key)
	if wanted {
		p.records.Append(it.cid[:], it.record)
	}
	if err := p.addKey(it.key, it.cid, it.layer, wanted); err != nil {
		return err
	}
	return p.store.Err()
}

// end comes after the last key, before the builder is asked for its root.
func (p *preorder) end() { p.reached = true }

func (p *preorder) startReading() {
	for i := range p.layers {
		l := &p.layers[i]
		if l.due = never; l.Log != nil {
			l.Drain()
			l.readTag()
		}
	}
}

func (l *nodeLog) readTag() {
	l.due = never
	if tag, ok := l.Next(); ok {
		l.due = int64(le.Uint64(tag))
	}
}

// writeNodes writes the nodes that have begun by a position. They lie on one path.
func (p *preorder) writeNodes(out *output, position int64) {
	for i := len(p.layers) - 1; i >= 0; i-- {
		if l := &p.layers[i]; l.due <= position {
			copyBlock(out, l.Log)
			l.readTag()
		}
	}
}

func (p *preorder) writeAll(out *output) error {
	p.startReading()
	p.records.Drain()
	for position := int64(0); position <= p.position; position++ {
		p.writeNodes(out, position)
		copyBlock(out, p.records)
		if err := out.sent(); err != nil {
			return err
		}
	}
	return p.store.Err()
}

func copyBlock(out *output, from *spill.Log) {
	if entry, ok := from.Next(); ok {
		out.b = car.AppendBlock(out.b, mst.CID(entry), entry[cidSize:])
	}
}

// A carEncoder writes a CAR in stream order.
type carEncoder struct {
	out  *output
	tree *preorder
}

func newCAREncoder(w io.Writer, h Header, keys span, opts Options) *carEncoder {
	out := newOutput(w)
	if h.Commit == nil {
		out.b = car.AppendHeader(out.b, h.Root)
	} else {
		cid := h.Commit.CID()
		out.b = car.AppendBlock(car.AppendHeader(out.b, cid), cid, h.Commit.Block)
	}
	return &carEncoder{out, newPreorder(spill.New(opts.TempDir, opts.budget()), keys)}
}

func (e *carEncoder) add(it *item) error { return e.tree.addRecord(it) }

func (e *carEncoder) root() (mst.CID, error) {
	e.tree.end()
	return e.tree.b.Root(), e.tree.store.Err()
}

func (e *carEncoder) finish() error {
	if err := e.tree.writeAll(e.out); err != nil {
		return err
	}
	return e.out.finish()
}

func (e *carEncoder) close() {
	e.out.free()
	e.tree.store.Close()
	freeBuilder(e.tree.b)
}

// writeChunks writes the CAR a chunk at a time. The outline has at least one
// cut, and gives the header's root.
func (e *carEncoder) writeChunks(o *Outline, src Source) error {
	keys := e.tree.keys
	top := newPreorder(e.tree.store, keys) // its positions are chunks
	defer freeBuilder(top.b)
	err := o.feed(top.b, func(key []byte, value mst.CID, layer int) error { return top.addKey(key, value, layer, true) })
	if err != nil {
		return err
	}
	top.end()
	top.b.Root()
	top.startReading()
	first, end := o.cover(keys)
	for i := first; i < end; i++ {
		if err := e.writeChunk(o, i, src, top); err != nil {
			return err
		}
	}
	return e.out.finish()
}

func (e *carEncoder) writeChunk(o *Outline, i int, src Source, top *preorder) error {
	tree := e.tree
	tree.reset()
	if i > 0 && tree.keys.endsBy(o.chunks[i].key) {
		tree.past = o.above(i)
	}
	top.writeNodes(e.out, int64(i-1))
	var it item
	check := o.check(i, tree.b)
	check.add = tree.addRecord
	err := scan(src, o.keys(i, i+1), func(key, record []byte) error {
		it = item{key: key, record: record}
		atCut := check.atCut()
		if err := check.admit(&it); err != nil {
			return err
		}
		if atCut && tree.keys.has(key) {
			e.out.b = car.AppendBlock(e.out.b, it.cid, record)
		}
		return nil
	})
	if err != nil {
		return err
	}
	tree.end()
	if err := check.finish(); err != nil {
		return err
	}
	top.writeNodes(e.out, int64(i))
	return tree.writeAll(e.out)
}
