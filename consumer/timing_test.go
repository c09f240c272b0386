package consumer_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gorilla/websocket"

	"github.com/starmirror/starmirror/consumer"
)

// These tests run on synctest's clock, over pipes, with the default timeouts.

// A peer is the far end of one pipe, after the request has been read.
type peer func(conn net.Conn, req *http.Request)

type hijackable struct {
	http.ResponseWriter
	conn net.Conn
}

func (h hijackable) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return h.conn, bufio.NewReadWriter(bufio.NewReader(h.conn), bufio.NewWriter(h.conn)), nil
}

func accept(s script) peer {
	return func(conn net.Conn, req *http.Request) {
		s(must(new(websocket.Upgrader).Upgrade(hijackable{httptest.NewRecorder(), conn}, req, nil)))
	}
}

func refuse(status int, retryAfter string) peer {
	return func(conn net.Conn, _ *http.Request) {
		fmt.Fprintf(conn, "HTTP/1.1 %d No\r\nRetry-After: %s\r\nContent-Length: 0\r\n\r\n", status, retryAfter)
	}
}

// An attempt is one connection, as the consumer lived it.
type attempt struct {
	query          string
	waited, lasted time.Duration // before the dial, and after it
	err            error
}

// play gives each peer one connection, and stops when the last has ended.
func play(t *testing.T, handle func(*consumer.Event), peers ...peer) []attempt {
	attempts := make([]attempt, len(peers))
	synctest.Test(t, func(t *testing.T) {
		var servers sync.WaitGroup
		defer servers.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), 24*time.Hour)
		defer cancel()
		n, mark := 0, time.Now()
		c := must(consumer.New(consumer.Config{
			URL: "ws://relay.invalid",
			Dial: func(context.Context, string, string) (net.Conn, error) {
				a, serve := &attempts[n], peers[n]
				a.waited, mark = time.Since(mark), time.Now()
				near, far := net.Pipe()
				servers.Go(func() {
					defer far.Close()
					req := must(http.ReadRequest(bufio.NewReader(far)))
					a.query = req.URL.RawQuery
					serve(far, req)
				})
				return near, nil
			},
			OnError: func(err error) {
				attempts[n].lasted, attempts[n].err, mark = time.Since(mark), err, time.Now()
				if n++; n == len(peers) {
					cancel()
				}
			},
		}))
		if err := c.Run(ctx, func(e *consumer.Event) error { handle(e); return nil }); !errors.Is(err, context.Canceled) {
			t.Errorf("Run gave %v", err)
		}
	})
	return attempts
}

func ignore(*consumer.Event) {}

func TestSilentStreamIsRedialledFromTheCursor(t *testing.T) {
	dead := func(ws *websocket.Conn) {
		send(identity(1))(ws)
		time.Sleep(time.Hour)
	}
	mute := func(net.Conn, *http.Request) { time.Sleep(time.Hour) }
	got := play(t, ignore, accept(dead), accept(send(identity(2)).thenListen()), mute)
	if a := got[0]; !errors.Is(a.err, consumer.ErrIdle) || a.lasted != 30*time.Second {
		t.Errorf("with no pongs: %+v", a)
	}
	if a := got[1]; !errors.Is(a.err, consumer.ErrStalled) || a.lasted != 2*time.Minute || a.query != "cursor=1" {
		t.Errorf("with only pongs: %+v", a)
	}
	if a := got[2]; a.lasted != 30*time.Second || a.query != "cursor=2" {
		t.Errorf("with no handshake: %+v", a)
	}
}

func TestBlockedHandlerTripsNoTimeout(t *testing.T) {
	handled := 0
	slow := func(*consumer.Event) {
		time.Sleep(time.Hour)
		handled++
	}
	if got := play(t, slow, accept(send(identity(1), identity(2), identity(3)))); handled != 3 {
		t.Errorf("%d events handled: %+v", handled, got)
	}
}

func TestSlowFrameCountsAsLife(t *testing.T) {
	trickle := func(ws *websocket.Conn) {
		f := identity(1)
		for _, b := range append([]byte{0x82, byte(len(f))}, f...) {
			time.Sleep(500 * time.Millisecond) // longer than IdleTimeout in all
			_, _ = ws.NetConn().Write([]byte{b})
		}
	}
	handled := 0
	if got := play(t, func(*consumer.Event) { handled++ }, accept(trickle)); handled != 1 {
		t.Errorf("the frame was not read: %+v", got)
	}
}

func TestBackoffDoublesUntilThereIsProgress(t *testing.T) {
	const ms = time.Millisecond
	busy := refuse(http.StatusServiceUnavailable, "")
	steps := []struct {
		peer     peer
		wantWait time.Duration // after it
	}{
		{accept(send(identity(1))), 250 * ms},
		{accept(send(identity(1))), 500 * ms}, // a repeat is no progress
		{accept(send(errorFrame("FutureCursor"))), 1000 * ms},
		{accept(send([]byte("junk"))), 2000 * ms},
		{busy, 4000 * ms}, {busy, 8000 * ms}, {busy, 16000 * ms}, {busy, 30000 * ms}, {busy, 30000 * ms},
		{accept(send(identity(2))), 250 * ms},
	}
	var peers []peer
	for _, s := range steps {
		peers = append(peers, s.peer)
	}
	jittered := false
	for i, a := range play(t, ignore, append(peers, busy)...)[1:] {
		if want := steps[i].wantWait; a.waited < want/2 || a.waited > want {
			t.Errorf("waited %s after step %d, want %s less jitter", a.waited, i, want)
		}
		jittered = jittered || a.waited != steps[i].wantWait
	}
	if !jittered {
		t.Error("no wait had jitter")
	}
}

func TestRetryAfterIsHonouredUpToACap(t *testing.T) {
	for _, c := range []struct {
		status int
		header string
		want   time.Duration
	}{
		{429, "90", 90 * time.Second},
		{429, "99999999999999999999", 5 * time.Minute},
		{503, "Sat, 01 Jan 2000 00:01:00 GMT", time.Minute}, // synctest's clock starts at midnight that day
		{503, "Fri, 01 Jan 2100 00:00:00 GMT", 5 * time.Minute},
		{501, "", 30 * time.Second},
	} {
		if got := play(t, ignore, refuse(c.status, c.header), refuse(500, ""))[1].waited; got != c.want {
			t.Errorf("%d with %q: waited %s, want %s", c.status, c.header, got, c.want)
		}
	}
}
