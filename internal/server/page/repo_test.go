package page

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"golang.org/x/sync/semaphore"

	"github.com/starmirror/starmirror/store"
)

func TestAPageReadsOnlyInItsTurn(t *testing.T) {
	st, err := store.Open(t.TempDir(), store.Options{CacheSize: 8 << 20})
	if err != nil {
		t.Fatal(err)
	}
	defer st.Close()
	s := &site{Config: Config{Store: st}, readers: semaphore.NewWeighted(0)}
	gone, leave := context.WithCancel(t.Context())
	leave()
	r := httptest.NewRequestWithContext(gone, http.MethodGet, "/", nil)
	r.SetPathValue("id", "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa")
	if err := s.withRepo(r, nil); !errors.Is(err, errBusy) || s.readers.TryAcquire(1) {
		t.Errorf("with no room for a reader, a page gave %v", err)
	}
}
