package simnet

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/bluesky-social/indigo/atproto/repo/mst"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/ipfs/go-cid"
	cbornode "github.com/ipfs/go-ipld-cbor"
)

// indigoRoot is the root of the tree that indigo builds from records.
func indigoRoot(t testing.TB, records map[string][]byte) string {
	t.Helper()
	values := map[string]cid.Cid{}
	for path, record := range records {
		value, err := cid.V1Builder{Codec: cid.DagCBOR, MhType: 0x12}.Sum(record)
		check(t, err)
		values[path] = value
	}
	tree, err := mst.LoadTreeFromMap(values)
	check(t, err)
	root, err := tree.RootCID()
	check(t, err)
	return root.String()
}

func TestWriteRepoCARAgreesWithIndigo(t *testing.T) {
	for _, records := range []int{0, 1, 2, 17, 3000} {
		var files [2]bytes.Buffer
		for _, order := range []Order{Shuffled, StreamOrder} {
			info, err := WriteRepoCAR(&files[order], 7, records, order)
			check(t, err)
			export, err := ReadCAR(bytes.NewReader(files[order].Bytes()))
			check(t, err)
			check(t, export.VerifySignature(info.DIDKey))
			equal(t, "info", info, RepoInfo{export.DID, info.DIDKey, export.Commit, export.Rev, indigoRoot(t, export.Records)})
			equal(t, "records", len(export.Records), records)

			var again bytes.Buffer
			_, err = WriteRepoCAR(&again, 7, records, order)
			check(t, err)
			equal(t, "same bytes again", bytes.Equal(again.Bytes(), files[order].Bytes()), true)
		}
		if records > 10 {
			equal(t, "both orders alike", bytes.Equal(files[0].Bytes(), files[1].Bytes()), false)
		}
	}
}

func TestRecordsAreCanonicalDataInTheLiveMix(t *testing.T) {
	const records = 4000
	var file bytes.Buffer
	_, err := WriteRepoCAR(&file, 1, records, Shuffled)
	check(t, err)
	if size := file.Len() / records; size < 340 || size > 380 {
		t.Errorf("%d bytes a record, want about 360", size)
	}
	export, err := ReadCAR(&file)
	check(t, err)
	export.Records["com.example.odd/post"] = PostRecord("hello")
	export.Records["com.example.odd/sized"] = SizedRecord(300)
	counts := map[string]int{}
	for path, record := range export.Records {
		_, _, err := syntax.ParseRepoPath(path)
		check(t, err)
		_, err = atdata.UnmarshalCBOR(record)
		check(t, err)
		reencoded, err := cbornode.Decode(record, 0x12, -1)
		check(t, err)
		equal(t, path+" is canonical", bytes.Equal(reencoded.RawData(), record), true)
		collection, _, _ := strings.Cut(path, "/")
		counts[collection]++
	}
	for collection, percent := range map[string]int{likes: 70, posts: 12, reposts: 10, follows: 8} {
		if got := counts[collection] * 100 / records; got < percent-3 || got > percent+3 {
			t.Errorf("%s: %d%%, want about %d%%", collection, got, percent)
		}
	}
}

func TestOddRecords(t *testing.T) {
	for _, size := range []int{64, 71, 72, 303, 304, 65583, 65584, 1 << 20} {
		equal(t, "size", len(SizedRecord(size)), size)
	}
	if _, err := atdata.UnmarshalCBOR(FloatRecord()); err == nil {
		t.Error("indigo takes the float for atproto data")
	}
}

func TestAFileIsServedAsAnAccount(t *testing.T) {
	var file bytes.Buffer
	info, err := WriteRepoCAR(&file, 5, 300, Shuffled)
	check(t, err)
	path := filepath.Join(t.TempDir(), "repo.car")
	check(t, os.WriteFile(path, file.Bytes(), 0o600))

	n := start(t, Config{Seed: 5})
	_, err = n.ServeFile(path, 6)
	failsWith(t, err, "not written with seed 6")
	a, err := n.ServeFile(path, 5)
	check(t, err)
	_, err = n.ServeFile(path, 5)
	failsWith(t, err, "served already")

	equal(t, "state", a.State(), State{DID: info.DID, DIDKey: info.DIDKey, Commit: info.Commit, Rev: info.Rev, Root: info.Root})
	equal(t, "resolved key", resolvedKey(t, a), info.DIDKey)
	served := ask(n.Relay().Server, GetRepo, a)
	equal(t, "served as it is", bytes.Equal(served.body, file.Bytes()), true)
	check(t, a.Compare(served.reader()))
}

func BenchmarkWriteRepoCAR(b *testing.B) {
	b.ReportAllocs()
	_, err := WriteRepoCAR(io.Discard, 1, b.N, Shuffled)
	check(b, err)
}
