package consumer_test

import (
	"bufio"
	"context"
	"errors"
	"net"
	"net/http"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gorilla/websocket"

	"github.com/starmirror/starmirror/consumer"
)

func TestGatherRestsAfterASmallReadAndNotDuringACatchUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var server sync.WaitGroup
		defer server.Wait()
		// One write to a pipe is one read.
		var backlog []byte
		const last = 1000
		for seq := 3; seq < last; seq++ {
			f := identity(seq)
			backlog = append(append(backlog, 0x82, 126, byte(len(f)>>8), byte(len(f))), f...)
		}
		serve := accept(func(ws *websocket.Conn) {
			send(identity(1), identity(2))(ws)
			must(ws.NetConn().Write(backlog))
			send(identity(last)).thenListen()(ws)
		})
		c := must(consumer.New(consumer.Config{
			URL: "ws://relay.invalid", Gather: time.Second,
			Dial: func(context.Context, string, string) (net.Conn, error) {
				near, far := net.Pipe()
				server.Go(func() {
					defer far.Close()
					serve(far, must(http.ReadRequest(bufio.NewReader(far))))
				})
				return near, nil
			},
		}))
		var got []time.Duration
		start, done := time.Now(), errors.New("done")
		err := c.Run(t.Context(), func(e *consumer.Event) error {
			if e.Seq <= 3 || e.Seq == last {
				got = append(got, time.Since(start))
			}
			if e.Seq == last {
				return done
			}
			return nil
		})
		if want := []time.Duration{0, time.Second, 2 * time.Second, 2 * time.Second}; !errors.Is(err, done) || !slices.Equal(got, want) {
			t.Errorf("events came after %v, want %v; Run gave %v", got, want, err)
		}
	})
}
