package daemon_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/daemon"
	"github.com/starmirror/starmirror/internal/testenv"
)

func TestTheSubscriptionNamesTheContact(t *testing.T) {
	agents := make(chan string, 1)
	relay := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		select {
		case agents <- r.UserAgent():
		default:
		}
	}))
	defer relay.Close()
	s := config.Default()
	s.All, s.Data, s.Contact = true, t.TempDir(), "ops@example.com"
	s.Relay, s.PLC, s.Listen, s.AdminListen = relay.URL, relay.URL, "127.0.0.1:0", "127.0.0.1:0"
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	d, err := daemon.Open(ctx, s, daemon.Options{Version: "1.2.3", Logger: zap.NewNop()})
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- d.Run(ctx) }()
	select {
	case agent := <-agents:
		if want := "starmirror/1.2.3 (ops@example.com)"; agent != want {
			t.Errorf("the User-Agent is %q, want %q", agent, want)
		}
	case <-time.After(testenv.Patience):
		t.Error("no subscription came")
	}
	stop()
	if err := <-done; err != nil {
		t.Error(err)
	}
}
