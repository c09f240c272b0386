package mst_test

import (
	"bytes"
	"errors"
	"maps"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/starmirror/starmirror/mst"
)

func TestBuilderMatchesIndigo(t *testing.T) {
	var b mst.Builder // shared, so that Reset is tested too
	rapid.Check(t, func(t *rapid.T) {
		r := drawRecords(t)
		maps.Copy(r, recordsOf(rapid.SliceOf(rapid.StringMatching(`[ab]{1,30}(/[a-c]{250,300})?`)).Draw(t, "odd keys")...))
		wantRoot, wantNodes := flush(t, indigoTree(t, r))

		nodes, layers := blocks{}, map[mst.CID]int{}
		b.Reset()
		b.OnNode = func(layer int, c mst.CID, block []byte) {
			var n mst.Node
			check(t, n.Decode(block))
			for _, e := range append(n.Entries, mst.Entry{Right: n.Left}) {
				if below, seen := layers[e.Right]; !e.Right.IsZero() && (!seen || below != layer-1) {
					t.Fatalf("a node of layer %d came before its child, or skips a layer", layer)
				}
			}
			nodes[c], layers[c] = bytes.Clone(block), layer
		}
		for _, key := range r.keys() {
			check(t, b.Add([]byte(key), r[key]))
		}
		if root := b.Root(); root != wantRoot || b.Root() != root || !maps.EqualFunc(nodes, wantNodes, bytes.Equal) {
			t.Fatalf("root %s with %d nodes, want %s with %d", root, len(nodes), wantRoot, len(wantNodes))
		}
		walked, err := walk(wantRoot, wantNodes)
		if err != nil || !maps.Equal(walked, r) {
			t.Fatalf("walked %d of %d records: %v", len(walked), len(r), err)
		}
	})
}

func TestOutlineRebuildsTheRoot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, cutLayer := drawRecords(t), rapid.IntRange(1, 6).Draw(t, "cut layer")
		var top, chunk mst.Builder
		cuts := 0
		for _, key := range r.keys() {
			if mst.Layer([]byte(key)) < cutLayer {
				check(t, chunk.Add([]byte(key), r[key]))
				continue
			}
			check(t, top.AddSubtree(chunk.RootAt(cutLayer-1), cutLayer-1))
			check(t, top.Add([]byte(key), r[key]))
			chunk.Reset()
			cuts++
		}
		if cuts == 0 {
			check(t, top.AddSubtree(chunk.Root(), cutLayer-1))
		} else {
			check(t, top.AddSubtree(chunk.RootAt(cutLayer-1), cutLayer-1))
		}
		if want, _ := flush(t, indigoTree(t, r)); top.Root() != want {
			t.Fatalf("root %s from %d cuts, want %s", top.Root(), cuts, want)
		}
	})
}

func TestBuilderRefusesBadInput(t *testing.T) {
	first, v := keyAt("m", 1), value("v")
	add := func(key string) func(*mst.Builder) error {
		return func(b *mst.Builder) error { return b.Add([]byte(key), v) }
	}
	for name, call := range map[string]func(*mst.Builder) error{
		"repeated key":     add(first),
		"descending":       add(keyAt("a", 2)),
		"empty key":        add(""),
		"long key":         add(strings.Repeat("z", mst.MaxKeySize+1)),
		"null value":       func(b *mst.Builder) error { return b.Add([]byte("z"), mst.CID{}) },
		"negative layer":   func(b *mst.Builder) error { return b.AddAt([]byte("z"), v, -1) },
		"huge layer":       func(b *mst.Builder) error { return b.AddAt([]byte("z"), v, 1<<30) },
		"subtree too high": func(b *mst.Builder) error { return b.AddSubtree(v, 1) },
	} {
		var b mst.Builder
		check(t, b.Add([]byte(first), value(first)))
		want, _ := build(t, recordsOf(first))
		if err := call(&b); err == nil || b.Root() != want {
			t.Errorf("%s: got %v and root %s, want an error and %s", name, err, b.Root(), want)
		}
	}

	var b mst.Builder
	check(t, b.AddSubtree(v, 1))
	if b.AddSubtree(v, 1) == nil || add(first)(&b) == nil {
		t.Error("a subtree was followed by another, or by a key of its own layer")
	}
	if b.Root(); add(keyAt("z", 3))(&b) == nil {
		t.Error("a key was added to a finished tree")
	}
}

func TestWalkRefusesTreesThatAreNotCanonical(t *testing.T) {
	var none mst.CID
	nodes := blocks{}
	a0, z0, m1, t1, m2 := keyAt("a", 0), keyAt("z", 0), keyAt("m", 1), keyAt("t", 1), keyAt("m", 2)
	leaf := func(key string) mst.CID { return nodes.node(none, entry(key, none)) }
	for name, root := range map[string]mst.CID{
		"key on the wrong layer":      nodes.node(none, entry(a0, none), entry(m1, none)),
		"right subtree below its key": nodes.node(none, entry(m1, leaf(a0))),
		"left subtree above its key":  nodes.node(leaf(z0), entry(m1, none)),
		"subtree past the next key":   nodes.node(none, entry(m1, leaf(z0)), entry(t1, none)),
		"subtree linked twice":        nodes.node(leaf(a0), entry(m1, leaf(a0))),
		"skipped layer":               nodes.node(leaf(a0), entry(m2, none)),
		"empty top":                   nodes.node(leaf(a0)),
		"empty leaf":                  nodes.node(nodes.node(none), entry(m1, none)),
		"link below layer 0":          nodes.node(leaf(a0), entry(z0, none)),
		"short prefix":                nodes.put([]byte(rawNode(rawEntry(a0, "\x00", rawLink), rawEntry(keyAt("az", 0), "\x00", rawLink)))),
	} {
		if _, err := walk(root, nodes); !errors.Is(err, mst.ErrNotCanonical) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestWalkNamesEachMissingNode(t *testing.T) {
	root, nodes := build(t, recordsOf(keyPool[:40]...))
	for c := range nodes {
		rest := maps.Clone(nodes)
		delete(rest, c)
		if _, err := walk(root, rest); !errors.Is(err, mst.ErrMissingBlock) || !strings.Contains(err.Error(), c.String()) {
			t.Errorf("without %s: got %v", c, err)
		}
	}
}

func TestWalkNeedsABlockOnlyBriefly(t *testing.T) {
	root, nodes := build(t, recordsOf(keyPool...))
	var buf []byte
	get := func(c mst.CID) ([]byte, error) {
		buf = append(buf[:0], nodes[c]...)
		return buf, nil
	}
	stop, seen := errors.New("stop"), 0
	err := mst.Walk(root, get, func([]byte, mst.CID) error {
		clear(buf)
		if seen++; seen == len(keyPool)-1 {
			return stop
		}
		return nil
	})
	if !errors.Is(err, stop) || seen != len(keyPool)-1 {
		t.Errorf("saw %d keys and got %v", seen, err)
	}
}
