package simnet

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	comatproto "github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/gorilla/websocket"
	cbornode "github.com/ipfs/go-ipld-cbor"
	cbg "github.com/whyrusleeping/cbor-gen"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler)) // indigo logs each legacy commit
	os.Exit(m.Run())
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func failsWith(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one with %q", err, text)
	}
}

func start(t testing.TB, config Config) *Network {
	t.Helper()
	n, err := Start(config)
	check(t, err)
	t.Cleanup(n.Close)
	return n
}

// splitFrame returns a frame's type, or "error", and its payload, which must be canonical CBOR.
func splitFrame(t testing.TB, frame []byte) (string, []byte) {
	t.Helper()
	var raw cbg.Deferred
	check(t, raw.UnmarshalCBOR(bytes.NewReader(frame)))
	header, err := atdata.UnmarshalCBOR(raw.Raw)
	check(t, err)
	payload := frame[len(raw.Raw):]
	reencoded, err := cbornode.Decode(payload, 0x12, -1)
	check(t, err)
	equal(t, "payload is canonical", bytes.Equal(reencoded.RawData(), payload), true)
	if header["op"] == int64(-1) {
		return "error", payload
	}
	return fmt.Sprint(header["t"]), payload
}

// kinds lists the types of an event's frames, each of which indigo must decode.
func kinds(t testing.TB, e Event) string {
	t.Helper()
	var names []string
	for _, frame := range e.Frames(1) {
		kind, payload := splitFrame(t, frame)
		check(t, map[string]cbg.CBORUnmarshaler{
			"#commit": new(comatproto.SyncSubscribeRepos_Commit), "#sync": new(comatproto.SyncSubscribeRepos_Sync),
			"#account": new(comatproto.SyncSubscribeRepos_Account), "#identity": new(comatproto.SyncSubscribeRepos_Identity),
		}[kind].UnmarshalCBOR(bytes.NewReader(payload)))
		names = append(names, kind)
	}
	return strings.Join(names, " ")
}

func decode[T cbg.CBORUnmarshaler](t testing.TB, e Event, into T) T {
	t.Helper()
	_, payload := splitFrame(t, e.Frames(1)[0])
	check(t, into.UnmarshalCBOR(bytes.NewReader(payload)))
	return into
}

func decodeCommit(t testing.TB, e Event) *comatproto.SyncSubscribeRepos_Commit {
	t.Helper()
	return decode(t, e, new(comatproto.SyncSubscribeRepos_Commit))
}

// verifyCommit is indigo's verdict on a #commit, with the checks of the signature and the commit field that it skips.
func verifyCommit(t testing.TB, msg *comatproto.SyncSubscribeRepos_Commit, didKey string) error {
	t.Helper()
	if _, err := repo.VerifyCommitMessage(t.Context(), msg); err != nil {
		return err
	}
	commit, commitCID, err := repo.LoadCommitFromCAR(t.Context(), bytes.NewReader(msg.Blocks))
	check(t, err)
	if commitCID.String() != msg.Commit.String() {
		return errors.New("the commit field differs")
	}
	public, err := atcrypto.ParsePublicDIDKey(didKey)
	check(t, err)
	return commit.VerifySignature(public)
}

type answer struct {
	status int
	header http.Header
	body   []byte
	err    error
}

func fetch(address string) answer {
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get(address)
	if err != nil {
		return answer{err: err}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return answer{response.StatusCode, response.Header, body, err}
}

func call(s *Server, method Method, query string) answer {
	return fetch(s.URL() + "/xrpc/" + string(method) + "?" + query)
}

func ask(s *Server, method Method, a *Account) answer {
	return call(s, method, "did="+url.QueryEscape(a.DID()))
}

func (a answer) reader() io.Reader { return bytes.NewReader(a.body) }

// outcome is "200", or the status and the error's name.
func (a answer) outcome() string {
	var body struct{ Error string }
	_ = json.Unmarshal(a.body, &body) // not every body is JSON
	return strings.TrimSpace(fmt.Sprint(a.status, " ", body.Error))
}

func parse[T any](t testing.TB, a answer) (body T) {
	t.Helper()
	check(t, a.err)
	equal(t, "outcome", a.outcome(), "200")
	check(t, json.Unmarshal(a.body, &body))
	return body
}

// listed pages through listRepos.
func listed(t testing.TB, s *Server) map[string]*comatproto.SyncListRepos_Repo {
	t.Helper()
	repos := map[string]*comatproto.SyncListRepos_Repo{}
	for cursor := ""; ; {
		page := parse[comatproto.SyncListRepos_Output](t, call(s, ListRepos, "limit=2&cursor="+cursor))
		equal(t, "only an empty page lacks a cursor", page.Cursor == nil, len(page.Repos) == 0)
		for _, row := range page.Repos {
			equal(t, "earlier row for "+row.Did, repos[row.Did], nil)
			repos[row.Did] = row
		}
		if page.Cursor == nil {
			return repos
		}
		cursor = *page.Cursor
	}
}

func dial(t testing.TB, r *Relay, query string) *websocket.Conn {
	t.Helper()
	conn, _, err := new(websocket.Dialer).Dial("ws://"+r.Hostname()+"/xrpc/"+string(SubscribeRepos)+"?"+query, nil)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
	return conn
}

// expect reads frames, and compares their seqs, or the names of notices, with the words of want.
func expect(t testing.TB, conn *websocket.Conn, want string) {
	t.Helper()
	var got []string
	for range strings.Fields(want) {
		_, frame, err := conn.ReadMessage()
		check(t, err)
		_, payload := splitFrame(t, frame)
		fields, err := atdata.UnmarshalCBOR(payload)
		check(t, err)
		for _, name := range []string{"seq", "name", "error"} {
			if value, ok := fields[name]; ok {
				got = append(got, fmt.Sprint(value))
			}
		}
	}
	equal(t, "frames", strings.Join(got, " "), want)
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never true: " + what)
		}
	}
}
