package server

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/testenv"
)

func TestConnectionsAreBoundedAndIdleOnesGoFirst(t *testing.T) {
	if HTTPServer(nil, zap.NewNop()).ConnState == nil {
		t.Fatal("the server does not count its connections")
	}
	arrived, release := make(chan struct{}, 2), make(chan struct{})
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		arrived <- struct{}{}
		select {
		case <-release:
		case <-r.Context().Done():
		}
	}))
	s.Config.ConnState = newConnections(2).track
	s.Start()
	t.Cleanup(s.Close)
	dial := func() net.Conn {
		conn := must(net.Dial("tcp", s.Listener.Addr().String()))
		t.Cleanup(func() { conn.Close() })
		check(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
		return conn
	}
	busy := func() net.Conn {
		conn := dial()
		must(fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: mirror\r\n\r\n"))
		select {
		case <-arrived:
		case <-time.After(testenv.Patience):
			t.Fatal("a request was locked out")
		}
		return conn
	}
	first, idle, second := busy(), dial(), busy()
	for name, conn := range map[string]net.Conn{"the idle connection": idle, "one too many": dial()} {
		if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%s stayed open", name)
		}
	}
	close(release)
	for _, conn := range []net.Conn{first, second} {
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		check(t, err)
		resp.Body.Close()
	}
}
