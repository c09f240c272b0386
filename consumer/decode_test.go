package consumer_test

import (
	"bytes"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/ipfs/go-cid"

	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/mst"
)

const (
	did      = "did:plc:44ybard66vv44zksje25o7dz"
	rev      = "3lmxjza3nva27"
	postPath = "app.bsky.feed.post/3lmxjza3h2i27"
)

var (
	sent    = time.Date(2025, 4, 16, 21, 30, 26, 717e6, time.UTC)
	cidA    = mst.Sum([]byte("a"))
	cidB    = mst.Sum([]byte("b"))
	rawLink = atdata.CIDLink(must(cid.Decode("bafkreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm")))
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type object = map[string]any

func link(c mst.CID) atdata.CIDLink { return atdata.CIDLink(must(cid.Decode(c.String()))) }

// encode has indigo write a frame.
func encode(header, body object) []byte {
	return append(must(atdata.MarshalCBOR(header)), must(atdata.MarshalCBOR(body))...)
}

// absent, as the value of a change, takes a field out.
type absent struct{}

// frame returns a valid frame of a type, with some fields changed.
func frame(typeName string, changes object) []byte {
	body := object{"seq": 7, "did": did, "time": "2025-04-16T21:30:26.717Z"}
	maps.Copy(body, map[string]object{
		"#commit": {
			"did": absent{}, "repo": did, "rev": rev, "since": nil, "commit": link(cidA), "prevData": link(cidB),
			"blocks": atdata.Bytes("car"), "tooBig": false, "rebase": false, "blobs": []any{}, "ops": ops(1, nil),
		},
		"#sync":    {"rev": rev, "blocks": atdata.Bytes("car")},
		"#account": {"active": true},
	}[typeName])
	maps.Copy(body, changes)
	maps.DeleteFunc(body, func(_ string, v any) bool { _, gone := v.(absent); return gone })
	return encode(object{"op": 1, "t": typeName}, body)
}

func ops(n int, changes object) []any {
	op := object{"action": "create", "path": postPath, "cid": link(cidA)}
	maps.Copy(op, changes)
	return slices.Repeat([]any{op}, n)
}

func TestDecodeEachKind(t *testing.T) {
	type event = consumer.Event
	path := []byte(postPath)
	for _, c := range []struct {
		frame []byte
		want  event
	}{
		{
			frame("#commit", object{"tooBig": true, "ops": slices.Concat(
				ops(1, nil), ops(1, object{"action": "update", "prev": link(cidB)}), ops(1, object{"action": "delete", "cid": nil}),
			)}),
			event{Kind: consumer.KindCommit, Rev: rev, Commit: cidA, PrevData: cidB, Blocks: []byte("car"), TooBig: true, Ops: []consumer.Op{
				{Action: consumer.Create, Path: path, CID: cidA},
				{Action: consumer.Update, Path: path, CID: cidA, Prev: cidB},
				{Action: consumer.Delete, Path: path},
			}},
		},
		{frame("#commit", object{"ops": []any{}, "prevData": absent{}}), event{Kind: consumer.KindCommit, Rev: rev, Commit: cidA, Blocks: []byte("car")}},
		{frame("#sync", nil), event{Kind: consumer.KindSync, Rev: rev, Blocks: []byte("car")}},
		{frame("#identity", object{"handle": "alice.example"}), event{Kind: consumer.KindIdentity, Handle: "alice.example"}},
		{frame("#identity", object{"handle": strings.Repeat("h", 5000)}), event{Kind: consumer.KindIdentity, Handle: strings.Repeat("h", 1024)}},
		{frame("#account", nil), event{Kind: consumer.KindAccount, Active: true}},
		{frame("#account", object{"active": false, "status": "deleted"}), event{Kind: consumer.KindAccount, Status: "deleted"}},
		{frame("#account", object{"active": false, "status": 5}), event{Kind: consumer.KindAccount}},
		{frame("#new", nil), event{Kind: consumer.KindUnknown, Name: "#new"}},
		{encode(object{"op": 2}, object{"seq": 7, "did": did, "time": "2025-04-16T23:30:26.717+02:00"}), event{Kind: consumer.KindUnknown}},
	} {
		c.want.Seq, c.want.DID, c.want.Time, c.want.Size = 7, did, sent, len(c.frame)
		if got := must(consumer.Decode(c.frame)); !reflect.DeepEqual(*got, c.want) {
			t.Errorf("got  %+v\nwant %+v", *got, c.want)
		}
	}
	info := encode(object{"op": 1, "t": "#info"}, object{"name": "OutdatedCursor", "message": "m"})
	want := event{Kind: consumer.KindInfo, Name: "OutdatedCursor", Message: "m", Size: len(info)}
	if got := must(consumer.Decode(info)); !reflect.DeepEqual(*got, want) {
		t.Errorf("got %+v", *got)
	}
}

func TestUnsignedOdditiesCostNoEvent(t *testing.T) {
	for name, c := range map[string]struct {
		frame []byte
		time  time.Time
	}{
		"empty since":      {frame("#commit", object{"since": ""}), sent},
		"time has no zone": {frame("#commit", object{"time": "2025-04-16T21:30:26.717"}), sent},
		"time is no time":  {frame("#commit", object{"time": "yesterday"}), time.Time{}},
		"time is a number": {frame("#commit", object{"time": 5}), time.Time{}},
		"stray byte":       {append(frame("#commit", nil), 0xff), sent},
		"unknown fields":   {frame("#commit", object{"did": 1, "active": "x", "new": object{"a": []any{nil}}}), sent},
		"upper-case NSID":  {frame("#commit", object{"ops": ops(1, object{"path": "App.Bsky.feed.post/1"})}), sent},
		"at the limits":    {frame("#commit", object{"ops": ops(200, nil), "blocks": make(atdata.Bytes, 2_000_000)}), sent},
	} {
		if e := must(consumer.Decode(c.frame)); e.Err != nil || len(e.Ops) == 0 || !e.Time.Equal(c.time) {
			t.Errorf("%s: %d ops at %s, %v", name, len(e.Ops), e.Time, e.Err)
		}
	}
}

func TestBadFieldKeepsKindSeqAndDID(t *testing.T) {
	for _, c := range []struct {
		typeName string
		changes  object
		want     string
	}{
		{"#commit", object{"rev": "9999"}, "not a TID"},
		{"#commit", object{"rev": strings.Repeat("2", 5000)}, "not a TID"},
		{"#commit", object{"rev": []any{1}}, "rev: "},
		{"#commit", object{"ops": ops(1, object{"path": "app.bsky.feed.post/\xff"})}, "not a repo path"},
		{"#commit", object{"ops": ops(1, object{"path": "$app.bsky.feed/1"})}, "not a repo path"},
		{"#commit", object{"ops": ops(1, object{"action": "move"})}, `"move"`},
		{"#commit", object{"ops": ops(1, object{"action": "delete"})}, "does not fit"},
		{"#commit", object{"ops": ops(1, object{"cid": nil})}, "does not fit"},
		{"#commit", object{"ops": ops(1, object{"prev": link(cidB)})}, "does not fit"},
		{"#commit", object{"ops": ops(1, object{"cid": rawLink})}, "not dag-cbor"},
		{"#commit", object{"ops": []any{1}}, "want a map"},
		{"#commit", object{"ops": "none"}, "ops: "},
		{"#commit", object{"ops": ops(201, nil)}, "201 ops"},
		{"#commit", object{"prevData": rawLink}, "prevData: "},
		{"#commit", object{"commit": absent{}}, "no commit"},
		{"#commit", object{"blocks": absent{}}, "no blocks"},
		{"#commit", object{"blocks": make(atdata.Bytes, 2_000_001)}, "limit is 2000000"},
		{"#sync", object{"blocks": make(atdata.Bytes, 10_001)}, "limit is 10000"},
		{"#account", object{"active": absent{}}, "no active"},
		{"#account", object{"active": "no"}, "active: "},
	} {
		e := must(consumer.Decode(frame(c.typeName, c.changes)))
		if e.Err == nil || !strings.Contains(e.Err.Error(), c.want) || len(e.Err.Error()) > 250 {
			t.Errorf("got %v, want %q", e.Err, c.want)
		}
		if "#"+e.Kind.String() != c.typeName || e.Seq != 7 || e.DID != did || e.Ops != nil || e.Rev != "" {
			t.Errorf("%q: got %+v", c.want, e)
		}
	}
	if e := must(consumer.Decode(frame("#commit", object{"repo": "../x"}))); e.Err == nil || e.DID != "" || e.Seq != 7 {
		t.Errorf("bad DID: got %+v", e)
	}
	for _, seq := range []any{0, -1, 1 << 53, "7", absent{}} {
		if e := must(consumer.Decode(frame("#identity", object{"seq": seq}))); e.Err == nil || e.Seq != 0 || e.DID != did {
			t.Errorf("seq %v: got %+v", seq, e)
		}
	}
}

func TestUndecodableFramesAreMalformed(t *testing.T) {
	whole := frame("#commit", nil)
	frames := [][]byte{[]byte("<html>"), encode(object{"t": "#commit"}, object{"seq": 7}), []byte("\xa1\x62op\x01\x80")}
	for n := range len(whole) {
		frames = append(frames, whole[:n])
	}
	for _, f := range frames {
		if e := must(consumer.Decode(f)); e.Kind != consumer.KindMalformed || e.Err == nil || e.Seq != 0 || e.Size != len(f) {
			t.Errorf("%x: got %+v", f, e)
		}
	}
}

func errorFrame(name string) []byte {
	return encode(object{"op": -1}, object{"error": name, "message": "line one\nline two"})
}

func TestErrorFrame(t *testing.T) {
	e, err := consumer.Decode(errorFrame("FutureCursor"))
	got, ok := errors.AsType[*consumer.StreamError](err)
	if e != nil || !ok || got.Name != "FutureCursor" || got.Message != "line one\nline two" || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %v, %v", e, err)
	}
}

func TestDecodeAllocatesTwice(t *testing.T) {
	f := frame("#commit", nil)
	if n := testing.AllocsPerRun(10, func() { must(consumer.Decode(f)) }); n > 2 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzDecode(f *testing.F) {
	for _, typeName := range []string{"#commit", "#sync", "#identity", "#account", "#info"} {
		f.Add(frame(typeName, nil))
	}
	f.Add(errorFrame("ConsumerTooSlow"))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := consumer.Decode(data)
		if err != nil {
			if _, ok := errors.AsType[*consumer.StreamError](err); !ok || e != nil {
				t.Fatalf("got %v, %v", e, err)
			}
			return
		}
		_, didErr := syntax.ParseDID(e.DID)
		_, revErr := syntax.ParseTID(e.Rev)
		signed := e.Kind == consumer.KindCommit || e.Kind == consumer.KindSync
		if e.DID != "" && didErr != nil || e.Seq < 0 || e.Size != len(data) ||
			signed && e.Err == nil && (didErr != nil || revErr != nil || e.Seq == 0 || !bytes.Contains(data, e.Blocks)) {
			t.Fatalf("got %+v", e)
		}
		for _, op := range e.Ops {
			if _, _, err := syntax.ParseRepoPath(string(op.Path)); err != nil || op.CID.IsZero() != (op.Action == consumer.Delete) {
				t.Fatalf("got %+v", op)
			}
		}
	})
}
