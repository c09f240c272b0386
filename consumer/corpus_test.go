package consumer_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/klauspost/compress/zstd"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/internal/car"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/mst"
)

// A checker does all that can be done to a commit without the stored repo.
type checker struct {
	slice   car.Slice
	partial mst.Partial
	ops     []mst.Op
}

var errNoPrev = errors.New("an op has no prev")

// check returns the root before the commit. With the zero key it skips the signature.
func (k *checker) check(e *consumer.Event, key commit.Key) (prev mst.CID, err error) {
	if e.Err != nil {
		return prev, e.Err
	}
	if err := k.slice.Parse(e.Blocks); err != nil {
		return prev, err
	}
	block, _ := k.slice.Get(k.slice.Root)
	c, err := commit.Parse(block)
	if err != nil {
		return prev, err
	}
	if c.DID != e.DID || c.Rev != e.Rev || e.Kind == consumer.KindCommit && k.slice.Root != e.Commit {
		return prev, errors.New("the envelope differs from the commit")
	}
	if !key.IsZero() {
		if err := c.Verify(key); err != nil {
			return prev, err
		}
	}
	k.ops = k.ops[:0]
	for _, op := range e.Ops {
		if _, ok := k.slice.Get(op.CID); !ok && op.Action != consumer.Delete {
			return prev, fmt.Errorf("no record for %s", op.Path)
		}
		if op.Action != consumer.Create && op.Prev.IsZero() {
			return prev, errNoPrev
		}
		k.ops = append(k.ops, mst.Op{Key: op.Path, Value: op.CID, Prev: op.Prev})
	}
	return k.partial.Invert(c.Data, k.ops, k.slice.Get)
}

func load(tb testing.TB, name string) []byte {
	data := must(os.ReadFile(testenv.Shared(tb, "corpus", "firehose", name)))
	if filepath.Ext(name) != ".zst" {
		return data
	}
	z := must(zstd.NewReader(nil))
	defer z.Close()
	return must(z.DecodeAll(data, nil))
}

func parseJSON[T any](data []byte) (v T) {
	if err := json.Unmarshal(data, &v); err != nil {
		panic(err)
	}
	return v
}

// capture returns 150 consecutive frames from a relay, and the keys of their accounts.
func capture(tb testing.TB) (frames [][]byte, keys map[string]commit.Key) {
	for data := load(tb, "jetstream/frames.bin.zst"); len(data) > 0; {
		end := 4 + binary.LittleEndian.Uint32(data)
		frames, data = append(frames, data[4:end]), data[end:]
	}
	type document struct {
		VerificationMethod []struct{ PublicKeyMultibase string }
	}
	keys = map[string]commit.Key{}
	for did, doc := range parseJSON[map[string]document](load(tb, "jetstream/did_docs.json.zst")) {
		keys[did] = must(commit.ParseKey(doc.VerificationMethod[0].PublicKeyMultibase))
	}
	return frames, keys
}

func TestRelayCaptureVerifies(t *testing.T) {
	frames, keys := capture(t)
	var k checker
	var got, want []string
	commits, otherKey := 0, must(commit.ParseKey("zQ3shULQPBZrbHpyf48oS68ZudUDQNdtWrhV8dafhaTFFUeGP"))
	for _, f := range frames {
		e := must(consumer.Decode(f))
		if e.Kind != consumer.KindCommit {
			got = append(got, fmt.Sprintln(e.Kind, e.DID, e.Active))
			continue
		}
		commits++
		if prev, err := k.check(e, keys[e.DID]); err != nil || prev != e.PrevData || keys[e.DID].IsZero() {
			t.Errorf("seq %d: got %s, %v; want %s", e.Seq, prev, err, e.PrevData)
		}
		if _, err := k.check(e, otherKey); !errors.Is(err, commit.ErrBadSignature) {
			t.Errorf("seq %d with another key: got %v", e.Seq, err)
		}
		for _, op := range e.Ops {
			got = append(got, fmt.Sprintln(e.DID, e.Rev, op.Action, string(op.Path), op.CID))
		}
	}
	for line := range bytes.Lines(load(t, "jetstream/expected_v1.jsonl")) {
		j := parseJSON[struct {
			DID, Kind string
			Account   struct{ Active bool }
			Commit    struct{ Rev, Operation, Collection, Rkey, CID string }
		}](line)
		if c := j.Commit; j.Kind == "commit" {
			want = append(want, fmt.Sprintln(j.DID, c.Rev, c.Operation, c.Collection+"/"+c.Rkey, c.CID))
		} else {
			want = append(want, fmt.Sprintln(j.Kind, j.DID, j.Account.Active))
		}
	}
	if commits != 148 || strings.Join(got, "") != strings.Join(want, "") {
		t.Errorf("%d commits, with events\n%s\nwant 148, with\n%s", commits, got, want)
	}
}

func TestVersion2FrameIsRefused(t *testing.T) {
	e := must(consumer.Decode(load(t, "carbox-commit-2023.frame")))
	if e.Kind != consumer.KindCommit || e.Seq == 0 || e.DID == "" || e.Err == nil || !strings.Contains(e.Err.Error(), "rev") {
		t.Errorf("got %+v", e)
	}
}

func fromJSON(typeName string, body []byte) *consumer.Event {
	return must(consumer.Decode(encode(object{"op": 1, "t": typeName}, must(atdata.UnmarshalJSON(body)))))
}

// These commits are from before hosts sent proofs, and must be verified against the stored repo.
// indigo inverts the last one, whose new key has an unseen subtree beside it that might hold any keys.
func TestCommitsWithoutProofsLackBlocks(t *testing.T) {
	for _, seq := range []int64{4621317030, 4621317332, 4621332152, 4623075231} {
		e := fromJSON("#commit", load(t, fmt.Sprintf("indigo-commits/firehose_commit_%d.json", seq)))
		if _, err := new(checker).check(e, commit.Key{}); !errors.Is(err, mst.ErrMissingBlock) || e.Seq != seq {
			t.Errorf("seq %d: got %v", seq, err)
		}
	}
}

func TestRelayScenarios(t *testing.T) {
	type scenario struct {
		Accounts []struct {
			Identity struct {
				DID  string
				Keys map[string]struct{ PublicKeyMultibase string }
			}
		}
		Messages []struct {
			Frame struct {
				Header struct{ T string }
				Body   json.RawMessage
			}
		}
	}
	for name, wantPasses := range map[string]int{
		"account_lifecycle": 0, "deactivation": 6, "legacy": 1, "post_lifecycle": 6,
		"post_lifecycle_legacy": 6, "rev_ordering": 2, "seq_ordering": 2,
	} {
		s, passes := parseJSON[scenario](load(t, "indigo-relay/"+name+".json")), 0
		keys := map[string]commit.Key{}
		for _, a := range s.Accounts {
			keys[a.Identity.DID] = must(commit.ParseKey(a.Identity.Keys["atproto"].PublicKeyMultibase))
		}
		for _, m := range s.Messages {
			e := fromJSON(m.Frame.Header.T, m.Frame.Body)
			err := e.Err
			var prev mst.CID
			if e.Blocks != nil {
				prev, err = new(checker).check(e, keys[e.DID])
			}
			if "#"+e.Kind.String() != m.Frame.Header.T || e.Kind != consumer.KindCommit && err != nil {
				t.Errorf("%s, seq %d: got %s, %v", name, e.Seq, e.Kind, err)
			}
			if e.Kind != consumer.KindCommit {
				continue
			}
			pass := errors.Is(err, errNoPrev) || err == nil && (e.PrevData.IsZero() || prev == e.PrevData)
			message := parseJSON[atproto.SyncSubscribeRepos_Commit](m.Frame.Body)
			if _, theirs := repo.VerifyCommitMessage(context.Background(), &message); pass != (theirs == nil) {
				t.Errorf("%s, seq %d: got %v, and indigo %v", name, e.Seq, err, theirs)
			}
			if pass {
				passes++
			}
		}
		if passes != wantPasses {
			t.Errorf("%s: %d commits pass, want %d", name, passes, wantPasses)
		}
	}
}

// BenchmarkRealFrames times the steps of a live commit, each one including those before it.
func BenchmarkRealFrames(b *testing.B) {
	frames, keys := capture(b)
	for i, name := range []string{"decode", "hash and invert", "signature"} {
		b.Run(name, func(b *testing.B) {
			var k checker
			for n := 0; b.Loop(); n++ {
				e := must(consumer.Decode(frames[n%len(frames)]))
				switch {
				case e.Kind != consumer.KindCommit:
				case i == 1:
					must(k.check(e, commit.Key{}))
				case i == 2:
					must(k.check(e, keys[e.DID]))
				}
			}
		})
	}
}
