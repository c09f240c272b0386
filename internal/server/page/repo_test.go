package page

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/starmirror/starmirror/store"
)

func TestAPageReadsOnlyInItsTurn(t *testing.T) {
	st, err := store.Open(t.TempDir(), store.Options{CacheSize: 8 << 20})
	if err != nil {
		t.Fatal(err)
	}
	defer st.Close()
	s := &site{Config: Config{Store: st}, turns: make(chan struct{}, 1)}
	s.turns <- struct{}{}
	gone, leave := context.WithCancel(t.Context())
	leave()
	r := httptest.NewRequestWithContext(gone, http.MethodGet, "/", nil)
	r.SetPathValue("id", "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa")
	if err := s.withRepo(r, nil); !errors.Is(err, errBusy) || len(s.turns) != 1 {
		t.Errorf("with every turn taken, a page gave %v", err)
	}
}
