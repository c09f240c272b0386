package consumer_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/consumer"
)

func TestRetiredFramesAreHandedOn(t *testing.T) {
	r := newRelay(t, send(frame("#tombstone", object{"seq": 1}), frame("#handle", object{"seq": 2}), frame("#migrate", object{"seq": 3, "migrateTo": nil})).thenListen())
	events, errs, _ := follow(t, consumer.Config{URL: r.URL}, 3)
	var got []string
	for _, e := range events {
		got = append(got, fmt.Sprint(e.Kind, " ", e.Seq, " ", e.DID == did, " ", e.Err != nil))
	}
	if want := []string{"account 1 true true", "identity 2 true false", "identity 3 true false"}; !slices.Equal(got, want) || len(errs) != 0 {
		t.Errorf("got %q and %v, want %q on one connection", got, errs, want)
	}
}

func TestARedirectKeepsTheCursor(t *testing.T) {
	for _, tail := range []string{"", "/", "/xrpc/com.atproto.sync.subscribeRepos", "/xrpc/com.atproto.sync.subscribeRepos?cursor=1#a"} {
		r := newRelay(t, send(identity(8)), send(identity(9)).thenListen())
		old := httptest.NewServer(http.RedirectHandler(r.URL+tail, http.StatusPermanentRedirect))
		follow(t, consumer.Config{URL: old.URL, UserAgent: "agent"}, 9)
		old.Close()
		if want := []string{" agent", "?cursor=8 agent"}; !slices.Equal(r.requests, want) {
			t.Errorf("to %q: requests %q, want %q", tail, r.requests, want)
		}
	}
}

// redirected gives a consumer a fake dialer, whose servers redirect to each location in turn and then answer 401.
func redirected(t *testing.T, start string, locations ...string) (dials int, err error) {
	ctx, cancel := context.WithCancelCause(t.Context())
	c := must(consumer.New(consumer.Config{URL: start, OnError: cancel, Dial: func(context.Context, string, string) (net.Conn, error) {
		head := "401 Unauthorized"
		if dials < len(locations) {
			head = "302 Found\r\nLocation: " + locations[dials]
		}
		dials++
		near, far := net.Pipe()
		go func() {
			defer far.Close()
			_, _ = http.ReadRequest(bufio.NewReader(far))
			fmt.Fprintf(far, "HTTP/1.1 %s\r\nContent-Length: 0\r\n\r\n", head)
		}()
		return near, nil
	}}))
	_ = c.Run(ctx, func(*consumer.Event) error { return nil })
	return dials, context.Cause(ctx)
}

func TestWhereARedirectMayLead(t *testing.T) {
	for _, c := range []struct {
		chain []string
		dials int
		want  string
	}{
		{[]string{"ws://relay.test"}, 1, "HTTP 401 Unauthorized"},
		{[]string{"ws://relay.test", "http://new.test", "/moved"}, 3, `HTTP 401 Unauthorized in place of a firehose after a redirect to "new.test"`},
		{[]string{"ws://10.0.0.1", "ws://10.0.0.2"}, 2, "HTTP 401"},
		{[]string{"ws://relay.test", "ws://10.0.0.2"}, 1, "not public"},
		{[]string{"ws://relay.test", "ws://localhost:2591"}, 1, "not public"},
		{[]string{"ws://10.0.0.1", "ws://new.test", "ws://10.0.0.2"}, 2, "not public"},
		{[]string{"ws://relay.test", "file:///x"}, 1, "not a server's URL"},
		{[]string{"ws://relay.test", "ws://me:pw@new.test"}, 1, "not a server's URL"},
		{append([]string{"ws://relay.test"}, slices.Repeat([]string{"/again"}, 9)...), 6, "more than 5 times"},
	} {
		if dials, err := redirected(t, c.chain[0], c.chain[1:]...); dials != c.dials || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: %v, after %d dials", c.chain, err, dials)
		}
	}
}
