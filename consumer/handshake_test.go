package consumer_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/consumer"
)

func TestHandshakeHasASizeLimit(t *testing.T) {
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Padding", strings.Repeat("x", 2<<20))
	}))
	defer s.Close()
	ctx, cancel := context.WithCancelCause(t.Context())
	_ = must(consumer.New(consumer.Config{URL: s.URL, OnError: cancel})).Run(ctx, func(*consumer.Event) error { return nil })
	if err := context.Cause(ctx); !strings.Contains(err.Error(), "handshake is longer") {
		t.Errorf("got %.200s", err)
	}
}
