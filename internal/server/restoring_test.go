package server

import (
	"slices"
	"testing"

	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/store"
)

func TestARestoringShardGivesNoShortListAndNoFinalAnswer(t *testing.T) {
	net := startNetwork(t)
	accounts := net.NewAccounts(6, simnet.AccountConfig{Records: 2})
	nodes := []*node{newNode(t), newNode(t)}
	for i, n := range nodes {
		n.start(net, asShardOf(i, nodes...))
	}
	for _, a := range accounts {
		nodes[shard.Of(a.DID(), 2)].await(a)
	}
	kept := accounts[slices.IndexFunc(accounts, func(a *simnet.Account) bool { return shard.Of(a.DID(), 2) == 1 })]
	unloaded := didOfShard(1, 2)

	check(t, nodes[1].mirror.BeginRestore())
	for _, target := range []string{listRepos, listByCollection + "?collection=" + likes} {
		nodes[0].get(target).refused(503, "ShardUnavailable")
		nodes[1].get(target).refused(503, notReady)
	}
	for _, target := range append(dataRoutes(unloaded), getRepoStatus+"?did="+unloaded, getRepoInfo+"?did="+unloaded) {
		nodes[1].get(target).refused(503, notReady)
	}
	check(t, kept.Compare(nodes[1].get(getRepo+"?did="+kept.DID()).ok().reader()))

	check(t, nodes[1].mirror.FinishRestore(t.Context(), store.Cursor{}))
	nodes[1].get(getRepo+"?did="+unloaded).refused(400, "RepoNotFound")
	if got, _ := nodes[0].allRepos(listRepos+"?", 500); !slices.Equal(got, didsOf(accounts)) {
		t.Errorf("after the restore, the list is %v", got)
	}
}
