package mst_test

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"

	indigo "github.com/bluesky-social/indigo/atproto/repo/mst"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	blockstore "github.com/ipfs/go-ipfs-blockstore"
	"pgregory.net/rapid"

	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/mst"
)

// TestMain fixes rapid's seed. The flag -rapid.seed still overrides it.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// fataler is what *testing.T, *testing.B and *rapid.T share.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func check(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func readJSON[T any](t *testing.T, path string) (v []T) {
	t.Helper()
	data, err := os.ReadFile(testenv.Shared(t, "corpus", path))
	check(t, err)
	check(t, json.Unmarshal(data, &v))
	if len(v) == 0 {
		t.Fatalf("%s has no cases", path)
	}
	return v
}

type blocks map[mst.CID][]byte

func (b blocks) find(c mst.CID) ([]byte, bool) {
	block, ok := b[c]
	return block, ok
}

func (b blocks) get(c mst.CID) ([]byte, error) {
	if block, ok := b[c]; ok {
		return block, nil
	}
	return nil, mst.ErrMissingBlock
}

func (b blocks) only(cids []mst.CID) blocks {
	out := blocks{}
	for _, c := range cids {
		if block, ok := b[c]; ok {
			out[c] = block
		}
	}
	return out
}

func (b blocks) put(block []byte) mst.CID {
	c := mst.Sum(block)
	b[c] = block
	return c
}

// node stores a node made by hand, canonical or not.
func (b blocks) node(left mst.CID, entries ...mst.Entry) mst.CID {
	n := mst.Node{Left: left, Entries: entries}
	return b.put(n.AppendTo(nil))
}

func entry(key string, right mst.CID) mst.Entry {
	return mst.Entry{Key: []byte(key), Value: value(key), Right: right}
}

func value(s string) mst.CID { return mst.Sum([]byte(s)) }

// keyAt returns the first key with the given prefix that indigo puts on a layer.
func keyAt(prefix string, layer int) string {
	for i := 0; ; i++ {
		if key := fmt.Sprintf("%s/%d", prefix, i); indigo.HeightForKey([]byte(key)) == layer {
			return key
		}
	}
}

type records map[string]mst.CID

func (r records) keys() []string { return slices.Sorted(maps.Keys(r)) }

func recordsOf(keys ...string) records {
	r := records{}
	for _, key := range keys {
		r[key] = value(key)
	}
	return r
}

// build returns our root and nodes.
func build(t fataler, r records) (mst.CID, blocks) {
	nodes := blocks{}
	b := mst.Builder{OnNode: func(_ int, c mst.CID, block []byte) { nodes[c] = slices.Clone(block) }}
	for _, key := range r.keys() {
		check(t, b.Add([]byte(key), r[key]))
	}
	return b.Root(), nodes
}

func walk(root mst.CID, nodes blocks) (records, error) {
	r := records{}
	return r, mst.Walk(root, nodes.get, func(key []byte, v mst.CID) error {
		r[string(key)] = v
		return nil
	})
}

func toIndigo(t fataler, c mst.CID) cid.Cid {
	out, err := cid.Cast(c.AppendBytes(nil))
	check(t, err)
	return out
}

func indigoTree(t fataler, r records) *indigo.Tree {
	tree := indigo.NewEmptyTree()
	for _, key := range r.keys() {
		_, err := tree.Insert([]byte(key), toIndigo(t, r[key]))
		check(t, err)
	}
	return &tree
}

type blockSink struct {
	blockstore.Blockstore
	blocks blocks
}

func (s blockSink) Put(_ context.Context, b blockformat.Block) error {
	s.blocks.put(b.RawData())
	return nil
}

// flush returns indigo's root, and the nodes that it would send for the changes since the last flush.
func flush(t fataler, tree *indigo.Tree) (mst.CID, blocks) {
	sink := blockSink{blocks: blocks{}}
	c, err := tree.WriteDiffBlocks(context.Background(), sink)
	check(t, err)
	root, err := mst.CIDFromBytes(c.Bytes())
	check(t, err)
	return root, sink.blocks
}

// keyPool has more high layers than chance gives, so that small trees are deep and have gaps.
var keyPool = func() (keys []string) {
	for i := range 240 {
		layer := []int{0, 0, 0, 0, 0, 1, 1, 1, 2, 2, 3, 4, 5}[i*7%13]
		keys = append(keys, keyAt(fmt.Sprintf("app.example.c%d/%03d", i%3, i), layer))
	}
	return keys
}()

func drawRecords(t *rapid.T) records {
	size := rapid.IntRange(0, 120).Draw(t, "size")
	return recordsOf(rapid.SliceOfN(rapid.SampledFrom(keyPool), size, size).Draw(t, "keys")...)
}
