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

// After a reply, net/http reads the rest of the request. The admin address has this limit alone.
func TestARequestBodyThatStallsLosesItsConnection(t *testing.T) {
	s := httptest.NewUnstartedServer(nil)
	s.Config = HTTPServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			select {
			case <-time.After(2 * s.Config.ReadTimeout):
			case <-r.Context().Done():
				w.WriteHeader(statusClientGone)
			}
		}
	}), zap.NewNop())
	s.Config.ReadTimeout /= 100
	s.Start()
	t.Cleanup(s.Close)
	conn := must(net.Dial("tcp", s.Listener.Addr().String()))
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	fmt.Fprint(conn, "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
	if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the connection stays open")
	}
	resp := must(s.Client().Get(s.URL))
	if resp.Body.Close(); resp.StatusCode != http.StatusOK {
		t.Error("the limit on a request cut off its reply")
	}
}
