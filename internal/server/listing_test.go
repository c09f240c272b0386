package server

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/store"
)

// allRepos pages through a listing. The target has a query already.
func (n *node) allRepos(target string, limit int) (dids []string, pages int) {
	n.t.Helper()
	for cursor := ""; pages == 0 || cursor != ""; pages++ {
		page := decode[listing](n.get(fmt.Sprintf("%s&limit=%d&cursor=%s", target, limit, cursor)).ok())
		if len(page.Repos) > limit {
			n.t.Fatalf("a page has %d rows", len(page.Repos))
		}
		for _, r := range page.Repos {
			dids = append(dids, r.DID)
		}
		cursor = page.Cursor
	}
	return dids, pages
}

func didsOf(accounts []*simnet.Account) (dids []string) {
	for _, a := range accounts {
		dids = append(dids, a.DID())
	}
	slices.Sort(dids)
	return dids
}

func TestListingsPageInDIDOrder(t *testing.T) {
	net := startNetwork(t)
	accounts := net.NewAccounts(12, simnet.AccountConfig{Records: 2})
	n := startNode(t, net)
	for _, a := range accounts[:6] {
		a.Write(simnet.Put(notes+"/1", simnet.PostRecord(""))).Emit()
	}
	accounts[0].Write(simnet.Delete(notes + "/1")).Emit()
	accounts[1].Deactivate().Emit()
	n.await(accounts...)
	all := didsOf(accounts)
	for _, limit := range []int{1, 5, 12, 1000} {
		if got, _ := n.allRepos(listRepos+"?", limit); !slices.Equal(got, all) {
			t.Errorf("limit %d: got %v", limit, got)
		}
		if got, _ := n.allRepos(listByCollection+"?collection="+notes, limit); !slices.Equal(got, didsOf(accounts[2:6])) {
			t.Errorf("by collection, limit %d: got %v", limit, got)
		}
	}
	// The cursor need not be a DID that is listed.
	if page := decode[listing](n.get(listRepos + "?limit=1&cursor=" + all[3] + "a").ok()); page.Repos[0].DID != all[4] {
		t.Errorf("after %sa comes %+v", all[3], page)
	}
}

func TestListingPageDoesBoundedWork(t *testing.T) {
	net := startNetwork(t)
	a := net.NewAccount(simnet.AccountConfig{})
	n := startNode(t, net)
	b := n.store.NewBatch()
	for i := range maxScanned * 3 / 2 {
		h := must(b.Head(fmt.Sprintf("did:a:%06d", i)))
		h.RelayStatus = store.StatusDeleted
		b.Save(h)
	}
	check(t, b.Commit())
	if got, pages := n.allRepos(listRepos+"?", 2); !slices.Equal(got, []string{a.DID()}) || pages != 2 {
		t.Errorf("got %v in %d pages", got, pages)
	}
}

func TestMergedPagesSkipNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// Each DID is on one of three shards, and may be one that the shard leaves out.
		places := rapid.SliceOf(rapid.IntRange(0, 5)).Draw(t, "places")
		limit, budget := rapid.IntRange(1, 6).Draw(t, "limit"), rapid.IntRange(1, 8).Draw(t, "budget")
		var got, want []string
		for i, place := range places {
			if place < 3 {
				want = append(want, fmt.Sprintf("%04d", i))
			}
		}
		for cursor, more := "", true; more; more = cursor != "" {
			parts, scanned := make([]listing, 3), make([]int, 3)
			for i, place := range places {
				did, part := fmt.Sprintf("%04d", i), &parts[place%3]
				if did <= cursor || part.Cursor != "" {
					continue
				}
				if place < 3 {
					part.Repos = append(part.Repos, row{DID: did})
				}
				if scanned[place%3]++; scanned[place%3] == budget || len(part.Repos) == limit {
					part.Cursor = did
				}
			}
			page := merge(parts, limit)
			for _, r := range page.Repos {
				got = append(got, r.DID)
			}
			cursor = page.Cursor
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func asShardOf(index int, nodes ...*node) option {
	return func(s *config.Config, _ *timing) {
		s.Shard = shard.Share{Index: index, Count: len(nodes)}
		for _, n := range nodes {
			s.Peers = append(s.Peers, n.url)
		}
	}
}

func TestThreeShardsWithOneDown(t *testing.T) {
	net := startNetwork(t)
	accounts := net.NewAccounts(20, simnet.AccountConfig{Records: 20})
	nodes := []*node{newNode(t), newNode(t), newNode(t)}
	for i, n := range nodes {
		n.start(net, asShardOf(i, nodes...))
	}
	var owned [3][]*simnet.Account
	for _, a := range accounts {
		i := shard.Of(a.DID(), 3)
		nodes[i].await(a)
		owned[i] = append(owned[i], a)
	}
	for _, n := range nodes {
		for _, target := range []string{listRepos + "?", listByCollection + "?collection=" + likes} {
			for _, limit := range []int{3, 500} {
				if got, _ := n.allRepos(target, limit); !slices.Equal(got, didsOf(accounts)) {
					t.Errorf("%s with limit %d: got %v", target, limit, got)
				}
			}
		}
		if got := decode[stats](n.get(getStats).ok()); got.ByStatus["active"] != 20 || got.ByState["synchronized"] != 20 || got.Records != 400 {
			t.Errorf("getStats: %+v", got)
		}
	}

	a := owned[1][0]
	nodes[1].writePack(a.DID())
	for _, target := range append(dataRoutes(a.DID()), getRepoStatus+"?did="+a.DID(), getRepoInfo+"?did="+a.DID(), describeRepo+"?repo="+a.Handle()) {
		there, ok := strings.CutPrefix(nodes[0].get(target).is(http.StatusTemporaryRedirect).Header.Get("Location"), nodes[1].url)
		if !ok || string(nodes[1].get(there).ok().body) != string(nodes[1].get(target).ok().body) {
			t.Errorf("%s is sent to %s", target, there)
		}
	}

	nodes[2].http.Close()
	for _, target := range []string{listRepos, listByCollection + "?collection=" + likes, getStats} {
		if message := nodes[0].get(target).refused(503, "ShardUnavailable"); !strings.Contains(message, "2/3") {
			t.Errorf("%q does not name the shard", message)
		}
	}
	if got, _ := nodes[0].allRepos(listRepos+"?shard=0/3", 4); !slices.Equal(got, didsOf(owned[0])) {
		t.Errorf("the node's own part is %v", got)
	}
	check(t, a.Compare(nodes[1].get(getRepo+"?did="+a.DID()).ok().reader()))
}

func didOfShard(index, count int) string {
	for i := 0; ; i++ {
		if did := fmt.Sprintf("did:plc:%024d", i); shard.Of(did, count) == index {
			return did
		}
	}
}

func TestNodesThatDisagreeSaySo(t *testing.T) {
	for name, second := range map[string]func(a, b *node) option{
		"about the count": func(a, b *node) option { return asShardOf(1, a, b, a) },
		"about the order": func(a, b *node) option { return asShardOf(0, b, a) }, // each would send the client to the other
		"about sharding":  func(_, _ *node) option { return func(*config.Config, *timing) {} },
	} {
		t.Run(name, func(t *testing.T) {
			net, a, b := startNetwork(t), newNode(t), newNode(t)
			a.start(net, asShardOf(0, a, b))
			b.start(net, second(a, b))
			there := a.get(getRepo + "?did=" + didOfShard(1, 2)).is(http.StatusTemporaryRedirect).Header.Get("Location")
			for _, r := range []response{b.get(strings.TrimPrefix(there, b.url)), a.get(listRepos), a.get(getStats)} {
				if message := r.refused(503, "ShardMismatch"); !strings.Contains(message, "1/2") {
					t.Errorf("%q does not name the shard", message)
				}
			}
			a.get(getRepo+"?shard=0/2&did="+didOfShard(1, 2)).refused(421, "WrongShard")
		})
	}
}

func TestForeignDIDWithoutPeersIsNotCalledUnknown(t *testing.T) {
	n := startNode(t, startNetwork(t), func(s *config.Config, _ *timing) { s.Shard = shard.Share{Index: 0, Count: 2} })
	for _, target := range dataRoutes(didOfShard(1, 2)) {
		n.get(target).refused(421, "WrongShard")
	}
	n.get(getRepo+"?did="+didOfShard(0, 2)).refused(400, "RepoNotFound")
	n.get(listRepos).ok().has(shardHeader, "0/2")
}
