package consumer_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/gorilla/websocket"

	"github.com/starmirror/starmirror/consumer"
)

// A script is the server's side of one connection.
type script func(*websocket.Conn)

func send(frames ...[]byte) script {
	return func(ws *websocket.Conn) {
		for _, f := range frames {
			if ws.WriteMessage(websocket.BinaryMessage, f) != nil {
				return
			}
		}
	}
}

// thenListen answers pings until the client goes.
func (s script) thenListen() script {
	return func(ws *websocket.Conn) {
		s(ws)
		_, _, _ = ws.ReadMessage()
	}
}

func identity(seq int) []byte { return frame("#identity", object{"seq": seq}) }

// A relay plays one script for each connection. A nil script refuses it.
type relay struct {
	*httptest.Server
	mu       sync.Mutex
	requests []string
}

func newRelay(t *testing.T, scripts ...script) *relay {
	r := new(relay)
	r.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.mu.Lock()
		n := len(r.requests)
		r.requests = append(r.requests, strings.TrimPrefix(req.RequestURI, "/xrpc/com.atproto.sync.subscribeRepos")+" "+req.UserAgent())
		r.mu.Unlock()
		if n >= len(scripts) || scripts[n] == nil {
			http.Error(w, "<html>", http.StatusBadGateway)
			return
		}
		if ws, err := new(websocket.Upgrader).Upgrade(w, req, nil); err == nil {
			defer ws.Close()
			scripts[n](ws)
		}
	}))
	t.Cleanup(r.Close)
	return r
}

var errEnough = errors.New("enough")

// follow runs a consumer until it has had the event with seq last.
func follow(t *testing.T, cfg consumer.Config, last int64) (events []*consumer.Event, errs []error, stats consumer.Stats) {
	t.Helper()
	cfg.MinBackoff, cfg.OnError = time.Millisecond, func(err error) { errs = append(errs, err) }
	c := must(consumer.New(cfg))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	err := c.Run(ctx, func(e *consumer.Event) error {
		if events = append(events, e); !c.Stats().Connected {
			t.Error("an event came while not connected")
		}
		if e.Seq == last {
			return errEnough
		}
		return nil
	})
	if !errors.Is(err, errEnough) {
		t.Fatalf("Run gave %v after %v", err, errs)
	}
	return events, errs, c.Stats()
}

func TestCursorIsAskedAtEachDial(t *testing.T) {
	r := newRelay(t, nil, send(identity(1)), send(identity(2)).thenListen())
	cursors, connects := []int64{0, -1, 1}, 0
	_, errs, stats := follow(t, consumer.Config{
		URL: r.URL, UserAgent: "agent",
		Cursor:    func() (c int64) { c, cursors = cursors[0], cursors[1:]; return c },
		OnConnect: func() { connects++ },
	}, 2)
	if want := []string{" agent", "?cursor=0 agent", "?cursor=1 agent"}; !slices.Equal(r.requests, want) {
		t.Errorf("requests %q, want %q", r.requests, want)
	}
	if want := (consumer.Stats{Reconnects: 2, Frames: 2, Bytes: 2 * int64(len(identity(1)))}); stats != want || connects != 2 {
		t.Errorf("%d connects and %+v, want 2 and %+v", connects, stats, want)
	}
	if len(errs) != 2 || !strings.Contains(errs[0].Error(), "502") {
		t.Errorf("errors %v", errs)
	}
}

func TestOddFramesAreToldApartAndPassed(t *testing.T) {
	const frameLimit = 5 << 20
	big := frame("#commit", object{"seq": 2, "blocks": make(atdata.Bytes, 2*frameLimit)})
	largest := frame("#commit", object{"seq": 3})
	largest = append(largest, make([]byte, frameLimit-len(largest))...)
	r := newRelay(t, send([]byte("junk"), nil, frame("#new", object{"seq": 1}), big, largest, append(largest, 0), identity(4)).thenListen())
	events, errs, _ := follow(t, consumer.Config{URL: r.URL}, 4)
	var got []string
	for _, e := range events {
		got = append(got, fmt.Sprint(e.Kind, " ", e.Seq, " ", e.Err != nil))
	}
	want := []string{"malformed 0 true", "malformed 0 true", "unknown 1 false", "malformed 2 true", "commit 3 false", "malformed 3 true", "identity 4 false"}
	if !slices.Equal(got, want) || len(errs) != 0 {
		t.Fatalf("got %q and %v, want %q on one connection", got, errs, want)
	}
	if e := events[3]; e.DID != did || e.Size != len(big) {
		t.Errorf("the oversized frame is %+v", e)
	}
}

func TestEventsOutliveTheHandler(t *testing.T) {
	with := func(seq int, blocks string) []byte {
		return frame("#sync", object{"seq": seq, "blocks": atdata.Bytes(blocks)})
	}
	r := newRelay(t, send(with(1, "one"), with(2, "two")).thenListen())
	if events, _, _ := follow(t, consumer.Config{URL: r.URL}, 2); string(events[0].Blocks) != "one" {
		t.Errorf("the first event now has %q", events[0].Blocks)
	}
}

func TestAnUnwantedEventKeepsOnlyItsPlaceInTheStream(t *testing.T) {
	r := newRelay(t, send(frame("#commit", object{"seq": 1}), frame("#commit", object{"seq": 2})).thenListen())
	asked := 0
	events, _, _ := follow(t, consumer.Config{URL: r.URL, Wants: func(string) bool { asked++; return asked == 2 }}, 2)
	if e := events[0]; e.Kind != consumer.KindCommit || e.Seq != 1 || e.DID != did || e.Blocks != nil || e.Ops != nil {
		t.Errorf("the unwanted event is %+v", e)
	}
	if e := events[1]; e.Rev == "" || e.Blocks == nil {
		t.Errorf("the wanted event is %+v", e)
	}
}

func TestErrorFrameIsSurfacedAndEndsTheConnection(t *testing.T) {
	r := newRelay(t, send(identity(1), errorFrame("ConsumerTooSlow")).thenListen(), send(identity(2)).thenListen())
	_, errs, stats := follow(t, consumer.Config{URL: r.URL}, 2)
	if got, ok := errors.AsType[*consumer.StreamError](errors.Join(errs...)); !ok || got.Name != "ConsumerTooSlow" || stats.ErrorFrames != 1 {
		t.Errorf("got %v and %+v", errs, stats)
	}
	if !strings.HasPrefix(r.requests[1], "?cursor=1 ") {
		t.Errorf("resumed with %q", r.requests[1])
	}
}

func TestFrameCutByTheConnectionIsNoEvent(t *testing.T) {
	cut := func(ws *websocket.Conn) { _, _ = ws.NetConn().Write([]byte("\x82\x7dhalf")) }
	r := newRelay(t, cut, send(identity(1)).thenListen())
	if events, errs, _ := follow(t, consumer.Config{URL: r.URL}, 1); len(events) != 1 || len(errs) != 1 {
		t.Errorf("got %d events and %v", len(events), errs)
	}
}

func TestCancelEndsAHandshakeThatHangs(t *testing.T) {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	ctx, cancel := context.WithCancel(t.Context())
	accepted := make(chan net.Conn, 1)
	go func() {
		conn := must(l.Accept())
		_, _ = conn.Read(make([]byte, 1))
		accepted <- conn
		cancel()
	}()
	c := must(consumer.New(consumer.Config{URL: l.Addr().String(), IdleTimeout: time.Hour}))
	if err := c.Run(ctx, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	(<-accepted).Close()
}
