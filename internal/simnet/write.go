package simnet

import (
	"bytes"
	"slices"
	"strings"
)

// An Op is one write. Neither its path nor its bytes are checked.
type Op struct {
	Path string
	// Record is nil for a delete.
	Record []byte
}

// Put creates or updates a record.
func Put(path string, record []byte) Op { return Op{Path: path, Record: append([]byte{}, record...)} }

// Delete deletes a record. A commit leaves it out if there is no such record.
func Delete(path string) Op { return Op{Path: path} }

// A Style is a way of writing a valid commit.
type Style int

// The styles.
const (
	// Normal has all that inversion needs.
	Normal Style = iota
	// Legacy has no prevData, no prev in its ops, and only the nodes that are new.
	Legacy
	// CreateThenDelete adds a create and a delete of one new path. As on the reference PDS,
	// the create has no record block and the delete has no prev.
	CreateThenDelete
	// IdenticalUpdate adds an update whose prev equals its cid, if the repo has a record that the ops leave alone.
	IdenticalUpdate
)

// Write commits ops, in order, and returns the #commit. With no ops, its slice has the commit block
// alone, as on the reference PDS; indigo refuses that.
// It works in any status, and enforces no limit on sizes or counts.
func (a *Account) Write(ops ...Op) Event { return a.WriteAs(Normal, ops...) }

// WriteAs is [Account.Write] in a style.
func (a *Account) WriteAs(style Style, ops ...Op) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.write(style, ops)
}

// WriteRandom commits count ops from [Account.RandomOps].
func (a *Account) WriteRandom(count int) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.write(Normal, a.randomOps(a.editable(), count))
}

// RandomOps draws count ops on distinct paths, and does not apply them. About 93 in 100 create a record of the
// live mix (70% likes, 12% posts, 10% reposts, 8% follows), 5 delete one, and 2 update one. Each changes the root.
func (a *Account) RandomOps(count int) []Op {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.randomOps(a.editable(), count)
}

// NodeRecord returns the bytes of the leftmost node of the current tree. Put under a path that sorts last,
// in a repo of some dozen records, they make one block both a record and a node.
func (a *Account) NodeRecord() []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	n := a.editable().top()
	for n.left != nil {
		n = n.left
	}
	return n.encode(nil)
}

func (a *Account) randomOps(base *snapshot, count int) []Op {
	w := &a.author
	ops := make([]Op, 0, count)
	for len(ops) < count {
		p := w.rng.IntN(100)
		if p >= 7 || base.tree == nil {
			path, record := w.next()
			ops = append(ops, Op{Path: path, Record: record})
			continue
		}
		old := w.pick(base.tree)
		op := Delete(old.path)
		if p >= 5 {
			op.Record = w.revision(old)
		}
		if !touches(ops, op.Path) {
			ops = append(ops, op)
		}
	}
	return ops
}

// revision returns other bytes for a record.
func (w *author) revision(old entry) []byte {
	collection, _, _ := strings.Cut(old.path, "/")
	if !slices.Contains([]string{likes, reposts, follows, profiles}, collection) {
		collection = posts
	}
	for {
		if record := w.record(collection); !bytes.Equal(record, old.record.data) {
			return record
		}
	}
}

func touches(ops []Op, path string) bool {
	return slices.ContainsFunc(ops, func(op Op) bool { return op.Path == path })
}

// WriteWithRev is [Account.Write] under any rev, valid or not. Later commits go on from the rev before it.
func (a *Account) WriteWithRev(rev string, ops ...Op) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	d := newDraft(a.editable(), ops)
	body := d.body(a.did, a.reportedRev(), signSnapshot(a.key, a.did, rev, d.tree, d.records))
	a.advance(body.signed)
	return a.event(body.message())
}

func (a *Account) write(style Style, ops []Op) Event {
	base := a.editable()
	switch style {
	case CreateThenDelete:
		path, record := a.author.next()
		ops = append(slices.Clip(ops), Op{Path: path, Record: record}, Delete(path))
	case IdenticalUpdate:
		ops = append(slices.Clip(ops), identicalUpdate(base.tree, ops)...)
	case Normal, Legacy:
	}
	d := newDraft(base, ops)
	body := d.body(a.did, a.reportedRev(), a.sign(d.tree, d.records))
	if style == Legacy || a.host.Profile() == Cirrus {
		body.makeLegacy(base)
	}
	a.advance(body.signed)
	return a.event(body.message())
}

func identicalUpdate(tree *node, ops []Op) (update []Op) {
	tree.walk(func(*node) {}, func(e *entry) {
		if update == nil && !touches(ops, e.path) {
			update = []Op{{Path: e.path, Record: e.record.data}}
		}
	})
	return update
}

// A draft is a tree with ops applied, not yet signed.
type draft struct {
	base    *snapshot
	tree    *node
	records int
	ops     []repoOp
}

func newDraft(base *snapshot, ops []Op) draft {
	d := draft{base: base, tree: base.tree, records: base.records}
	for _, op := range ops {
		exists := d.tree.get(op.Path) != nil
		listed := repoOp{action: "update", path: op.Path, prev: base.tree.get(op.Path)}
		switch {
		case op.Record == nil && !exists:
			continue
		case op.Record == nil:
			listed.action = "delete"
			d.tree = d.tree.delete(op.Path)
			d.records--
		default:
			if !exists {
				listed.action, listed.prev = "create", nil
				d.records++
			}
			listed.record = newBlock(op.Record)
			d.tree = d.tree.put(op.Path, listed.record)
		}
		d.ops = append(d.ops, listed)
	}
	return d
}

// body makes the #commit for next, which is the draft's tree, signed.
func (d draft) body(did, since string, next *snapshot) *commitBody {
	var parts []part
	for _, op := range d.ops {
		next.top().cover(op.path, op.action != "update", func(n *node) { parts = append(parts, part{node: n}) })
		if record := next.tree.get(op.path); record != nil {
			parts = append(parts, part{block: record})
		}
	}
	prevData := d.base.root
	return &commitBody{
		did: did, rev: next.rev, since: since, commit: next.commit.cid, prevData: &prevData,
		ops: d.ops, parts: distinct(parts), signed: next,
	}
}

func (b *commitBody) makeLegacy(base *snapshot) {
	b.prevData = nil
	old := map[digest]bool{}
	for i := range b.ops {
		b.ops[i].prev = nil
		base.top().cover(b.ops[i].path, true, func(n *node) { old[n.cid] = true })
	}
	b.parts = slices.DeleteFunc(b.parts, func(p part) bool { return p.node != nil && old[p.node.cid] })
}
