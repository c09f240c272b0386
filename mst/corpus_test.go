package mst_test

import (
	"archive/tar"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/starmirror/starmirror/internal/car"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/mst"
)

func TestInteropLayers(t *testing.T) {
	for _, c := range readJSON[struct {
		Key    string
		Height int
	}](t, "interop/mst/key_heights.json") {
		if got := mst.Layer([]byte(c.Key)); got != c.Height {
			t.Errorf("Layer(%q) = %d, want %d", c.Key, got, c.Height)
		}
	}
}

func TestInteropPrefixes(t *testing.T) {
	for _, c := range readJSON[struct {
		Left, Right string
		Len         int
	}](t, "interop/mst/common_prefix.json") {
		for pad := range 10 { // moves the difference through the word-wise loop
			p := strings.Repeat("x", pad)
			if got := mst.CommonPrefix([]byte(p+c.Left), []byte(p+c.Right)); got != pad+c.Len {
				t.Errorf("%q and %q share %d bytes, want %d", p+c.Left, p+c.Right, got, pad+c.Len)
			}
		}
	}
}

func TestInteropCommitProofs(t *testing.T) {
	for _, c := range readJSON[struct {
		Comment                                      string
		Keys, Adds, Dels                             []string
		LeafValue, RootBeforeCommit, RootAfterCommit mst.CID
		BlocksInProof                                []mst.CID
	}](t, "interop/firehose/commit-proof-fixtures.json") {
		t.Run(c.Comment, func(t *testing.T) {
			r := records{}
			for _, key := range c.Keys {
				r[key] = c.LeafValue
			}
			before, _ := build(t, r)
			var ops []mst.Op
			for _, key := range c.Adds {
				r[key] = c.LeafValue
				ops = append(ops, mst.Op{Key: []byte(key), Value: c.LeafValue})
			}
			for _, key := range c.Dels {
				delete(r, key)
				ops = append(ops, mst.Op{Key: []byte(key), Prev: c.LeafValue})
			}
			after, nodes := build(t, r)
			prev, err := new(mst.Partial).Invert(after, ops, nodes.only(c.BlocksInProof).find)
			check(t, err)
			if before != c.RootBeforeCommit || after != c.RootAfterCommit || prev != c.RootBeforeCommit {
				t.Errorf("built %s and %s, inverted to %s; want %s and %s", before, after, prev, c.RootBeforeCommit, c.RootAfterCommit)
			}
		})
	}
}

func readCAR(t *testing.T, name string) (mst.CID, blocks) {
	t.Helper()
	f, err := os.Open(testenv.Shared(t, "corpus", name))
	check(t, err)
	defer f.Close()
	r, err := car.NewReader(f)
	check(t, err)
	all := blocks{}
	for {
		c, block, err := r.Next()
		if errors.Is(err, io.EOF) {
			return r.Root, all
		}
		check(t, err)
		all[c] = slices.Clone(block)
	}
}

func TestRealReposWalkAndRebuild(t *testing.T) {
	table, err := os.ReadFile(testenv.Shared(t, "corpus", "EXPECTED.tsv"))
	check(t, err)
	for _, line := range strings.Split(strings.TrimSpace(string(table)), "\n")[1:] {
		col := strings.Split(line, "\t")
		_, all := readCAR(t, col[0])
		root, err := mst.ParseCID(col[4])
		check(t, err)
		r, err := walk(root, all)
		check(t, err)
		if rebuilt, _ := build(t, r); rebuilt != root || fmt.Sprint(len(r)) != col[5] {
			t.Errorf("%s: %d records with root %s, want %s with %s", col[0], len(r), rebuilt, col[5], root)
		}
	}
}

type diffCase struct {
	Inputs struct {
		A string `json:"mst_a"`
		B string `json:"mst_b"`
	}
	Results struct {
		Ops []struct {
			Path string  `json:"rpath"`
			Old  mst.CID `json:"old_value"`
			New  mst.CID `json:"new_value"`
		} `json:"record_ops"`
		Inductive []mst.CID `json:"inductive_proof_nodes"`
	}
}

func TestSuiteDiffsInvert(t *testing.T) {
	roots, nodes := map[string]mst.CID{}, blocks{}
	for i := range 128 {
		name := fmt.Sprintf("./cars/exhaustive/exhaustive_%03d.car", i)
		root, all := readCAR(t, path.Join("mst-suite", name))
		r, err := walk(root, all)
		check(t, err)
		if rebuilt, _ := build(t, r); rebuilt != root {
			t.Fatalf("%s rebuilds to %s, want %s", name, rebuilt, root)
		}
		roots[name] = root
		maps.Copy(nodes, all)
	}

	f, err := os.Open(testenv.Shared(t, "corpus", "mst-suite", "diff-cases.tar.zst"))
	check(t, err)
	defer f.Close()
	z, err := zstd.NewReader(f)
	check(t, err)
	defer z.Close()
	var p mst.Partial
	cases, thin := 0, 0
	for archive := tar.NewReader(z); ; {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, err)
		if h.Typeflag != tar.TypeReg {
			continue
		}
		var c diffCase
		check(t, json.NewDecoder(archive).Decode(&c))
		var ops []mst.Op
		for _, op := range c.Results.Ops {
			ops = append(ops, mst.Op{Key: []byte(op.Path), Value: op.New, Prev: op.Old})
		}
		cases++
		root, proof := roots[c.Inputs.B], c.Results.Inductive
		prev, err := p.Invert(root, ops, nodes.only(proof).find)
		if errors.Is(err, mst.ErrMissingBlock) {
			thin++
			prev, err = p.Invert(root, ops, nodes.only(append(proof, besideCreates(t, root, nodes, ops)...)).find)
		}
		if want := roots[c.Inputs.A]; err != nil || prev != want {
			t.Fatalf("%s: got %s, %v; want %s", h.Name, prev, err, want)
		}
	}
	// The suite's proofs are enough to compute the old root, but in these cases not to show that
	// the new tree is in order. See TestInvertNeedsTheSubtreeBesideANewKey.
	const wantThin = 815
	if cases != 128*128 || thin != wantThin {
		t.Errorf("%d of %d proofs lack a node beside a new key, want %d of %d", thin, cases, wantThin, 128*128)
	}
}

// besideCreates returns the nodes on the way to the keys next to each created one,
// which a PDS sends as part of its covering proof.
func besideCreates(t *testing.T, root mst.CID, nodes blocks, ops []mst.Op) (proof []mst.CID) {
	r, err := walk(root, nodes)
	check(t, err)
	keys := r.keys()
	for _, op := range ops {
		i, found := slices.BinarySearch(keys, string(op.Key))
		if !found || !op.Prev.IsZero() {
			continue
		}
		for _, key := range keys[max(i-1, 0):min(i+2, len(keys))] {
			for c := root; !c.IsZero(); {
				proof = append(proof, c)
				var n mst.Node
				check(t, n.Decode(nodes[c]))
				c = n.Left
				for _, e := range n.Entries {
					if string(e.Key) < key {
						c = e.Right
					} else if string(e.Key) == key {
						c = mst.CID{}
					}
				}
			}
		}
	}
	return proof
}
