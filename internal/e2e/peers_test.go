//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"slices"
	"testing"

	"github.com/starmirror/starmirror/internal/testenv"
)

func TestAnyNodeAnswersForEveryShard(t *testing.T) {
	network, accounts := simulated(t, 30, 5)
	// The nodes must know each other's addresses, so each is held until its node starts.
	var ports []net.Listener
	args := []string{"--all", "--host-rate", "200"}
	for range 3 {
		port, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		ports, args = append(ports, port), append(args, "--peer", "http://"+port.Addr().String())
	}
	var nodes []*testenv.Process
	for i, port := range ports {
		port.Close()
		nodes = append(nodes, startDaemon(t, t.TempDir(), network.RelayURL(), network.PLCURL(),
			slices.Concat(args, []string{"--shard", fmt.Sprint(i, "/3"), "--listen", port.Addr().String()})...))
	}
	awaitMirrored(t, nodes[0], accounts...)
	wantOneDownloadEach(t, network, accounts)

	list := func() (status int, dids []string) {
		resp, err := http.Get(nodes[1].URL + "/xrpc/com.atproto.sync.listRepos")
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		var page struct{ Repos []struct{ DID string } }
		if err := json.NewDecoder(resp.Body).Decode(&page); err != nil {
			t.Fatal(err)
		}
		for _, repo := range page.Repos {
			dids = append(dids, repo.DID)
		}
		return resp.StatusCode, dids
	}
	var want []string
	for _, a := range accounts {
		want = append(want, a.DID())
	}
	slices.Sort(want)
	if status, got := list(); !slices.Equal(got, want) {
		t.Errorf("the merged listing is %d with %v, want %v", status, got, want)
	}
	nodes[2].Stop(t)
	if status, got := list(); status != http.StatusServiceUnavailable {
		t.Errorf("with a shard down, the listing is %d with %d repos", status, len(got))
	}
}
