package star_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
)

// tinyRecord is the value of every key in a nodeOf.
var tinyRecord = blockOf([]byte{1})

func nodeOf(left mst.CID, keys ...[]byte) block {
	n := mst.Node{Left: left}
	for _, key := range keys {
		n.Entries = append(n.Entries, mst.Entry{Key: key, Value: tinyRecord.cid})
	}
	return blockOf(n.AppendTo(nil))
}

// The root would give these away too, but only after a walk of any depth.
func TestAMisshapenNodeEndsTheWalk(t *testing.T) {
	leaf, empty := nodeOf(mst.CID{}, keyOn("a/", 0)), nodeOf(mst.CID{})
	for want, top := range map[string]block{
		"belongs on layer 0, not 1": nodeOf(leaf.cid, keyOn("b/", 2)),
		"was not pruned":            nodeOf(empty.cid, keyOn("b/", 1)),
		"layer 0 has a subtree":     nodeOf(leaf.cid, keyOn("b/", 0)),
	} {
		for _, opts := range budgets {
			_, _, err := readAll(treeCAR(top, leaf, empty, tinyRecord), opts)
			wantError(t, err, mst.ErrNotCanonical, want)
		}
	}
}

func TestACARsCommitHasASizeLimit(t *testing.T) {
	huge := blockOf(make([]byte, commit.MaxSize+1))
	_, _, err := readAll(joinCAR(huge.cid, huge), star.Options{})
	wantError(t, err, star.ErrTooLarge, "commit")
}

// Open sorts a spilled CAR on disk, so the limits cannot wait for Next.
func TestLimitsHoldWhileACARIsSpilledOrSliced(t *testing.T) {
	sharing := func(prefix string, record block) block {
		var n mst.Node
		for i := range 100 {
			n.Entries = append(n.Entries, mst.Entry{Key: keyOn(fmt.Sprintf("%s%03d-", prefix, i), 0), Value: record.cid})
		}
		return blockOf(n.AppendTo(nil))
	}
	shared, huge := blockOf(make([]byte, 1000)), blockOf(make([]byte, star.MaxRecordSize+1))
	for name, c := range map[string]struct {
		file    []byte
		maxSize int64
	}{
		"keys that share a prefix": {treeCAR(sharing(strings.Repeat("k", 800), shared)), 50_000},
		"keys that share a record": {treeCAR(sharing("a/", shared), shared), 50_000},
		"a record over 1 MiB":      {treeCAR(sharing("a/", huge), huge), 0},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := star.Open(bytes.NewReader(c.file), star.Options{MemoryBudget: 1, MaxSize: c.maxSize})
			wantError(t, err, star.ErrTooLarge)
			_, err = star.VerifySlice(bytes.NewReader(c.file), star.Options{MaxSize: c.maxSize})
			wantError(t, err, star.ErrTooLarge)
		})
	}
}

func TestNothingIsWrittenUnderAWrongHeader(t *testing.T) {
	wantError(t, star.NewWriter(io.Discard, star.Header{}).Close(), nil, "no root")
	repo := generate(60, 20, 2).outlined()
	repo.Header.Commit = headerFor(mst.EmptyRoot()).Commit
	wantError(t, repo.WriteCAR(io.Discard, star.Options{}), star.ErrRootMismatch)
	_, err := repo.WritePack(io.Discard, nil, star.Options{})
	wantError(t, err, star.ErrRootMismatch)
}

func TestAnOutlineIsMadeOnlyOfValidRecords(t *testing.T) {
	_, err := (&star.Repo{Source: records{"a/\xff": {1}}.source()}).ComputeOutline()
	wantError(t, err, mst.ErrNotCanonical, "UTF-8")
}

func TestASourceCannotLoseAChunkOfOneRecord(t *testing.T) {
	r, last := generate(61, 20, 1), string(keyOn("zz.example.last/", 5))
	r[last] = []byte{1}
	repo := r.outlined()
	delete(r, last)
	repo.Source = r.source()
	wantError(t, repo.WriteCAR(io.Discard, star.Options{}), star.ErrRootMismatch)
}

func TestAnUntoldLossOfACutKeyIsNoticedBesideANewOne(t *testing.T) {
	r, gone, added := generate(62, 20, 1), string(keyOn("zz.example/a", 5)), keyOn("zz.example/c", 5)
	r[gone], r[string(keyOn("zz.example/b", 0))] = []byte{1}, []byte{2}
	repo := r.outlined()
	delete(r, gone)
	r[string(added)] = []byte{3}
	repo.Source, repo.Changed = r.source(), [][]byte{added}
	if got, want := must(repo.ComputeOutline()).Root(), r.header().Root; got != want {
		t.Errorf("the root is %s, and indigo's %s", got, want)
	}
}

func TestAnIncrementalPackChecksWhatItCopiesAndRebuilds(t *testing.T) {
	good := generate(63, 1500, 0)
	cut, inner := string(keyOn("zz.example/b", 5)), string(keyOn("zz.example/c", 0))
	good[cut], good[inner] = []byte{1}, []byte{2}
	repo := good.outlined()

	renamed := maps.Clone(good)
	delete(renamed, cut)
	renamed[string(keyOn("zz.example/a", 5))] = good[cut]
	var pack bytes.Buffer
	must(repo.WritePack(&pack, must(openPack(encode(renamed.repo(), star.FormatPack))), star.Options{}))
	if !bytes.Equal(pack.Bytes(), encode(repo, star.FormatPack)) {
		t.Error("a chunk was copied from under another cut key")
	}

	for _, path := range []string{cut, inner} {
		bad := maps.Clone(good)
		bad[path] = []byte{3}
		repo.Source = bad.source()
		_, err := repo.WritePack(io.Discard, must(openPack(encode(bad.repo(), star.FormatPack))), star.Options{})
		wantError(t, err, star.ErrRootMismatch)
	}
}

// chunkOf returns a chunk of one tinyRecord, with the right counts.
func chunkOf(key []byte) layoutChunk {
	plain := slices.Concat([]byte{byte(len(key))}, key, []byte{1}, tinyRecord.data)
	return layoutChunk{records: 1, payload: 1, framing: uint64(len(plain) - 1), frames: solid(plain, 3)}
}

func bareHeader(root mst.CID) []byte { return append(root.AppendBytes([]byte("*l\x00")), 0) }

// In each of these packs the index hashes to the root, and every checksum and count is right.
func TestAChunkMustHoldWhatItsPlaceAllows(t *testing.T) {
	cut := keyOn("m/", 1)
	for name, c := range map[string]struct {
		first, second []byte
		kind          error
	}{
		"honest":                   {keyOn("a/", 0), cut, nil},
		"another key for the cut":  {keyOn("a/", 0), keyOn("n/", 1), star.ErrRootMismatch},
		"a cut key inside a chunk": {keyOn("a/", 1), cut, star.ErrRootMismatch},
		"a key that is not UTF-8":  {keyOn("a/\xff", 0), cut, mst.ErrNotCanonical},
	} {
		t.Run(name, func(t *testing.T) {
			below := nodeOf(mst.CID{}, c.first)
			l := layout{header: solid(bareHeader(nodeOf(below.cid, cut).cid), 3), layer: 1, chunks: []layoutChunk{chunkOf(c.first), chunkOf(c.second)}}
			l.chunks[0].tree, l.chunks[1].key, l.chunks[1].value = below.cid[:], cut, tinyRecord.cid[:]
			if err := must(openPack(l.assemble())).Verify(); !errors.Is(err, c.kind) {
				t.Errorf("got %v, want %v", err, c.kind)
			}
		})
	}
}
