//go:build e2e

package e2e

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
)

func TestASecondMirrorBackfillsFromTheFirstAsStarLite(t *testing.T) {
	network, accounts := simulated(t, 20, 200)
	accounts = append(accounts, network.NewAccount(simnet.AccountConfig{}), network.NewAccount(simnet.AccountConfig{Records: 10_000}))
	flags := []string{"--all", "--host-rate", "1000"}
	first := startDaemon(t, t.TempDir(), network.RelayURL(), network.PLCURL(), flags...)
	awaitMirrored(t, first, accounts...)

	// The proxy only watches what passes between the two.
	target, err := url.Parse(first.URL)
	if err != nil {
		t.Fatal(err)
	}
	var compressedStars atomic.Int64
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ModifyResponse = func(r *http.Response) error {
		if r.Header.Get("Content-Type") == "application/x.microcosm.star-lite" && r.Header.Get("Content-Encoding") == "zstd" {
			compressedStars.Add(1)
		}
		return nil
	}
	source := httptest.NewServer(proxy)
	defer source.Close()

	second := startDaemon(t, t.TempDir(), network.RelayURL(), network.PLCURL(), append(flags, "--source", source.URL)...)
	awaitMirrored(t, second, accounts...)
	if got := compressedStars.Load(); got != int64(len(accounts)) {
		t.Errorf("%d of %d repos came as STAR-lite in zstd", got, len(accounts))
	}
	for _, a := range accounts {
		a.WriteRandom(2).Emit()
	}
	awaitMirrored(t, second, accounts...)
	wantOneDownloadEach(t, network, accounts) // the first mirror's
	second.Stop(t)
	first.Stop(t)
}
