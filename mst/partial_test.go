package mst_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/starmirror/starmirror/mst"
)

func (r records) apply(ops []mst.Op) records {
	out := maps.Clone(r)
	for _, op := range ops {
		if out[string(op.Key)] = op.Value; op.Value.IsZero() {
			delete(out, string(op.Key))
		}
	}
	return out
}

func drawOps(t *rapid.T, r records) (ops []mst.Op) {
	pool := slices.Concat(r.keys(), keyPool[:len(r)+10])
	for _, key := range rapid.SliceOfNDistinct(rapid.SampledFrom(pool), 1, 8, rapid.ID).Draw(t, "op keys") {
		op := mst.Op{Key: []byte(key), Prev: r[key]}
		if op.Prev.IsZero() || rapid.IntRange(0, 2).Draw(t, "action") == 0 {
			op.Value = value(op.Prev.String())
		}
		ops = append(ops, op)
	}
	return ops
}

func TestInvertsWhatIndigoSends(t *testing.T) {
	var p mst.Partial
	rapid.Check(t, func(t *rapid.T) {
		r := drawRecords(t)
		tree := indigoTree(t, r)
		before, _ := flush(t, tree)
		for range 10 {
			ops := drawOps(t, r)
			for _, op := range ops {
				var err error
				if op.Value.IsZero() {
					_, err = tree.Remove(op.Key)
				} else {
					_, err = tree.Insert(op.Key, toIndigo(t, op.Value))
				}
				check(t, err)
				if tree.IsEmpty() { // indigo's tree keeps its old height here, and would gain an empty top
					tree = indigoTree(t, nil)
				}
			}
			after, slice := flush(t, tree)
			r = r.apply(ops)
			if ours, _ := build(t, r); ours != after {
				t.Fatalf("our root is %s, and indigo's %s", ours, after)
			}
			prev, err := p.Invert(after, rapid.Permutation(ops).Draw(t, "order"), slice.find)
			if err != nil || prev != before {
				t.Fatalf("got %s, %v; want %s", prev, err, before)
			}
			before = after
		}
	})
}

func TestInvertNoticesAlteredOps(t *testing.T) {
	var p mst.Partial
	rapid.Check(t, func(t *rapid.T) {
		r := drawRecords(t)
		ops := drawOps(t, r)
		before, _ := build(t, r)
		after, nodes := build(t, r.apply(ops))
		op, wrong := ops[0], value("wrong")
		for name, first := range map[string][]mst.Op{
			"left out":   nil,
			"wrong prev": {{Key: op.Key, Value: op.Value, Prev: wrong}},
		} {
			if prev, err := p.Invert(after, slices.Concat(first, ops[1:]), nodes.find); err != nil || prev == before {
				t.Fatalf("%s: got %s, %v; want another root", name, prev, err)
			}
		}
		for name, first := range map[string][]mst.Op{
			"wrong value":       {{Key: op.Key, Value: wrong, Prev: op.Prev}},
			"action turned":     {{Key: op.Key, Value: op.Prev, Prev: op.Value}},
			"repeated":          {op, op},
			"not in the tree":   {op, {Key: []byte("zz"), Value: wrong}},
			"before everything": {op, {Key: []byte("0"), Value: wrong}},
		} {
			if _, err := p.Invert(after, slices.Concat(first, ops[1:]), nodes.find); !errors.Is(err, mst.ErrOpMismatch) {
				t.Fatalf("%s: got %v", name, err)
			}
		}
		var asked []mst.CID
		_, err := p.Invert(after, ops, func(c mst.CID) ([]byte, bool) {
			asked = append(asked, c)
			return nodes.find(c)
		})
		check(t, err)
		for i := range asked {
			if _, err := p.Invert(after, ops, nodes.only(asked[:i]).find); !errors.Is(err, mst.ErrMissingBlock) {
				t.Fatalf("with %d of %d nodes: got %v", i, len(asked), err)
			}
		}
	})
}

func TestInvertAcceptsOpsThatChangeNothing(t *testing.T) {
	root, nodes := build(t, recordsOf(keyPool[:50]...))
	same := mst.Op{Key: []byte(keyPool[3]), Value: value(keyPool[3]), Prev: value(keyPool[3])}
	for _, ops := range [][]mst.Op{nil, {same}, {{Key: []byte(keyPool[60])}}} {
		if prev, err := new(mst.Partial).Invert(root, ops, nodes.find); err != nil || prev != root {
			t.Errorf("%d ops: got %s, %v", len(ops), prev, err)
		}
	}
}

// Each of these trees gives a canonical one when its new key is simply taken out.
func TestInvertRefusesTreesThatAreNotCanonical(t *testing.T) {
	var none mst.CID
	nodes := blocks{}
	a0, m0, z0, m1, m2 := keyAt("a", 0), keyAt("m", 0), keyAt("z", 0), keyAt("m", 1), keyAt("m", 2)
	a, z := nodes.node(none, entry(a0, none)), nodes.node(none, entry(z0, none))
	both := nodes.node(none, entry(a0, none), entry(z0, none))
	for name, c := range map[string]struct {
		created string
		root    mst.CID
	}{
		"left subtree not split":  {m1, nodes.node(both, entry(m1, none))},
		"right subtree not split": {m1, nodes.node(none, entry(m1, both))},
		"key too low":             {m1, nodes.node(none, entry(a0, none), entry(m1, none), entry(z0, none))},
		"key too high":            {m0, nodes.node(a, entry(m0, z))},
		"skipped layer":           {m2, nodes.node(a, entry(m2, z))},
		"layer too many":          {m1, nodes.node(nodes.node(a), entry(m1, nodes.node(z)))},
		"empty top":               {m1, nodes.node(nodes.node(a, entry(m1, z)))},
		"empty leaf":              {m1, nodes.node(a, entry(m1, nodes.node(none)))},
		"short prefix":            {keyAt("az", 0), nodes.put([]byte(rawNode(rawEntry(a0, "\x00", rawLink), rawEntry(keyAt("az", 0), "\x00", rawLink))))},
	} {
		ops := []mst.Op{{Key: []byte(c.created), Value: value(c.created)}}
		if _, err := new(mst.Partial).Invert(c.root, ops, nodes.find); !errors.Is(err, mst.ErrNotCanonical) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// The two commits here show the same new node and the same op. Only the subtree beside
// the new key tells the canonical tree from the other, so Invert must ask for it.
func TestInvertNeedsTheSubtreeBesideANewKey(t *testing.T) {
	created := keyAt("m", 1)
	ops := []mst.Op{{Key: []byte(created), Value: value(created)}}
	for old, want := range map[string]error{keyAt("a", 0): nil, keyAt("z", 0): mst.ErrNotCanonical} {
		before, nodes := build(t, recordsOf(old))
		root := nodes.node(before, entry(created, mst.CID{}))
		if _, err := new(mst.Partial).Invert(root, ops, nodes.find); !errors.Is(err, want) {
			t.Errorf("with %s: got %v, want %v", old, err, want)
		}
		if _, err := new(mst.Partial).Invert(root, ops, nodes.only([]mst.CID{root}).find); !errors.Is(err, mst.ErrMissingBlock) {
			t.Errorf("with %s hidden: got %v", old, err)
		}
	}
}

// smallKeys are few, sorted and on mixed layers, so that a fuzzer can find every arrangement.
var smallKeys = []string{
	keyAt("a", 0), keyAt("b", 1), keyAt("c", 0), keyAt("d", 2), keyAt("e", 0), keyAt("f", 1), keyAt("g", 3), keyAt("h", 0),
}

// shape makes any tree at all from a program, one byte for each node: which keys it has.
// A zero byte is a null link, and 0xff is a node with no entries.
func shape(program *[]byte, nodes blocks, found records, depth int) mst.CID {
	if len(*program) == 0 || depth > 5 {
		return mst.CID{}
	}
	mask := (*program)[0]
	if *program = (*program)[1:]; mask == 0 {
		return mst.CID{}
	}
	left := shape(program, nodes, found, depth+1)
	var entries []mst.Entry
	for i, key := range smallKeys {
		if mask != 0xff && mask>>i&1 != 0 {
			found[key] = value(key)
			entries = append(entries, entry(key, shape(program, nodes, found, depth+1)))
		}
	}
	return nodes.node(left, entries...)
}

// promise returns a check of Invert on an arbitrary tree: from a canonical old root it accepts
// the canonical new one and no other. It checks that Walk accepts just those too.
func promise(tb testing.TB) func(t *testing.T, program []byte, touched byte) {
	stateOf := map[mst.CID]records{}
	for mask := range 1 << len(smallKeys) {
		r := records{}
		for i, key := range smallKeys {
			if mask>>i&1 != 0 {
				r[key] = value(key)
			}
		}
		root, _ := flush(tb, indigoTree(tb, r))
		stateOf[root] = r
	}
	var p mst.Partial
	return func(t *testing.T, program []byte, touched byte) {
		nodes, found := blocks{}, records{}
		root := shape(&program, nodes, found, 0)
		var ops []mst.Op
		for i, key := range smallKeys {
			if touched>>i&1 == 0 {
				continue
			}
			if found[key].IsZero() {
				ops = append(ops, mst.Op{Key: []byte(key), Prev: value(key)})
			} else {
				ops = append(ops, mst.Op{Key: []byte(key), Value: value(key)})
			}
		}
		_, isCanonical := stateOf[root]
		if _, err := walk(root, nodes); (err == nil) != isCanonical {
			t.Fatalf("canonical is %v, and Walk gives %v", isCanonical, err)
		}
		prev, err := p.Invert(root, ops, nodes.find)
		old, follows := stateOf[prev]
		if follows != isCanonical {
			t.Fatalf("canonical is %v, and Invert gives %s, %v", isCanonical, prev, err)
		}
		if follows && !maps.Equal(old.apply(ops), found) {
			t.Fatalf("the ops do not lead from %v to %v", old.keys(), found.keys())
		}
	}
}

func TestInvertKeepsItsPromiseOnArbitraryTrees(t *testing.T) {
	holds, rng := promise(t), rand.New(rand.NewPCG(1, 1))
	// Mostly null links and keys of one layer, so that many trees are nearly right.
	masks := []byte{0, 0, 0, 0, 0, 0xff, 0xff, 1, 4, 16, 128, 5, 20, 144, 2, 32, 34, 8, 64, 3, 12}
	for range 50_000 {
		program := make([]byte, 1+rng.IntN(8))
		for i := range program {
			program[i] = masks[rng.IntN(len(masks))]
		}
		holds(t, program, byte(rng.UintN(256)))
	}
}

func FuzzInvert(f *testing.F) {
	f.Add([]byte{2, 1, 0, 0, 4}, byte(2))
	f.Add([]byte{2, 5}, byte(2))
	f.Add([]byte{8, 0xff, 1, 0, 0, 32, 16}, byte(9))
	f.Add([]byte{8, 1, 0, 0, 16}, byte(8))
	f.Fuzz(promise(f))
}
