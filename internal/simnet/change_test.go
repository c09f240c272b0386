package simnet

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	comatproto "github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/repo"
)

func fetchDocument(a *Account) answer {
	if port, ok := strings.CutPrefix(a.DID(), "did:web:localhost%3A"); ok {
		return fetch("http://127.0.0.1:" + port + "/.well-known/did.json")
	}
	return fetch(a.net.PLCURL() + "/" + a.DID())
}

func resolve(t *testing.T, a *Account) *identity.Identity {
	t.Helper()
	document := parse[identity.DIDDocument](t, fetchDocument(a))
	equal(t, "id", document.DID.String(), a.DID())
	id := identity.ParseIdentity(&document)
	return &id
}

func resolvedKey(t *testing.T, a *Account) string {
	t.Helper()
	public, err := resolve(t, a).PublicKey()
	check(t, err)
	return public.DIDKey()
}

func TestEveryKindOfIdentityResolvesAndSigns(t *testing.T) {
	n := start(t, Config{})
	for i := range 8 {
		a := n.NewAccount(AccountConfig{Records: 3, Curve: Curve(i & 1), LegacyKeyForm: i&2 != 0, Web: i&4 != 0})
		equal(t, "key", resolvedKey(t, a), a.State().DIDKey)
		equal(t, "look-ups", a.didServer.Requests(ResolveDID, a.DID()), 1)
		equal(t, "host", resolve(t, a).PDSEndpoint(), a.Host().URL())
		equal(t, "legacy form", bytes.Contains(fetchDocument(a).body, []byte("Key2019")), i&2 != 0)
		export, err := ReadCAR(ask(n.Relay().Server, GetRepo, a).reader())
		check(t, err)
		check(t, export.VerifySignature(resolvedKey(t, a)))
		equal(t, "downloads", n.Requests(GetRepo, a.DID()), 1)
	}
	equal(t, "unknown DID", fetch(n.PLCURL()+"/did:plc:aaaaaaaaaaaaaaaaaaaaaaaa").status, 404)
}

func TestHandlesAndTombstones(t *testing.T) {
	n := start(t, Config{})
	a := n.NewAccount(AccountConfig{Handle: "old.test"})
	equal(t, "handle", *decode(t, a.SetHandle("new.test"), new(comatproto.SyncSubscribeRepos_Identity)).Handle, "new.test")
	for _, s := range []*Server{n.Relay().Server, n.Hosts()[1].Server} {
		equal(t, "old handle", call(s, ResolveHandle, "handle=old.test").status, 400)
		equal(t, "new handle", parse[comatproto.IdentityResolveHandle_Output](t, call(s, ResolveHandle, "handle=New.test")).Did, a.DID())
	}
	equal(t, "declared", resolve(t, a).AlsoKnownAs[0], "at://new.test")
	a.Tombstone()
	equal(t, "document", fetchDocument(a).status, 410)
	equal(t, "status", a.State().Status, Deleted)
}

func TestChangesSendWhatTheReferencePDSSends(t *testing.T) {
	n := start(t, Config{})
	a := n.NewAccount(AccountConfig{})
	announced := a.Announce()
	equal(t, "new", kinds(t, announced), "#identity #account #commit #sync")
	first := decodeCommit(t, announced.Split()[2])
	check(t, verifyCommit(t, first, a.State().DIDKey))
	equal(t, "no since, no prevData", first.Since == nil && first.PrevData == nil, true)
	a.WriteRandom(1)
	equal(t, "new with records", kinds(t, a.Announce()), "#identity #account #sync")
	equal(t, "rotation", kinds(t, a.RotateKey()), "#identity #sync")
	equal(t, "reactivation", kinds(t, a.Reactivate()), "#account #identity #sync")
	equal(t, "nothing emitted", n.Relay().LastSeq(), 0)
}

func TestWithdrawnAccountsAreRefused(t *testing.T) {
	n := start(t, Config{Hosts: 1})
	host, relay := n.Hosts()[0].Server, n.Relay().Server
	a := n.NewAccounts(5, AccountConfig{Records: 4})[2]
	for _, c := range []struct {
		withdraw            func() Event
		status, host, relay string
	}{
		{a.Deactivate, "deactivated", "400 RepoDeactivated", "403 RepoDeactivated"},
		{a.Takedown, "takendown", "400 RepoTakendown", "403 RepoTakendown"},
		{a.Suspend, "suspended", "400 RepoSuspended", "403 RepoTakendown"},
		{a.Delete, "deleted", "400 RepoNotFound", "403 RepoDeleted"},
	} {
		msg := decode(t, c.withdraw(), new(comatproto.SyncSubscribeRepos_Account))
		equal(t, "event", fmt.Sprint(msg.Active, " ", *msg.Status), "false "+c.status)
		equal(t, "getRepo", ask(host, GetRepo, a).outcome(), c.host)
		equal(t, "getLatestCommit", ask(host, GetLatestCommit, a).outcome(), c.host)
		equal(t, "relay's getLatestCommit", ask(relay, GetLatestCommit, a).outcome(), c.relay)
		equal(t, "relay's status", *parse[comatproto.SyncGetRepoStatus_Output](t, ask(relay, GetRepoStatus, a)).Status, c.status)
		equal(t, "relay's rows", len(listed(t, relay)), 4)
		if c.status == "deleted" {
			equal(t, "getRepoStatus", ask(host, GetRepoStatus, a).outcome(), c.host)
			equal(t, "row", listed(t, host)[a.DID()], nil)
		} else {
			status := parse[comatproto.SyncGetRepoStatus_Output](t, ask(host, GetRepoStatus, a))
			equal(t, "status", !status.Active && status.Rev == nil && *status.Status == c.status, true)
			equal(t, "row", *listed(t, host)[a.DID()].Status, c.status)
		}
		a.Reactivate()
		check(t, a.Compare(ask(host, GetRepo, a).reader()))
	}
}

func TestKeyRotation(t *testing.T) {
	a := start(t, Config{}).NewAccount(AccountConfig{Records: 4})
	verify := func() error {
		export, err := ReadCAR(bytes.NewReader(a.CAR()))
		check(t, err)
		return export.VerifySignature(resolvedKey(t, a))
	}
	before := a.State()
	a.RotateKeyOnly()
	failsWith(t, verify(), "signature invalid")
	a.RotateKey()
	check(t, verify())
	equal(t, "same root, new rev", a.State().Root == before.Root && a.State().Rev > before.Rev, true)
}

func TestMigration(t *testing.T) {
	n := start(t, Config{})
	a := n.NewAccount(AccountConfig{Records: 4})
	first, second := n.Hosts()[0], n.Hosts()[1]
	left := a.State()
	a.Migrate(second, LeaveDeactivated)
	a.WriteRandom(1)
	equal(t, "host", resolve(t, a).PDSEndpoint(), second.URL())
	equal(t, "old host", ask(first.Server, GetRepo, a).outcome(), "400 RepoDeactivated")
	equal(t, "old host's rev", listed(t, first.Server)[a.DID()].Rev, left.Rev)
	check(t, a.Compare(ask(n.Relay().Server, GetRepo, a).reader()))

	a.Migrate(first, LeaveNothing)
	equal(t, "old host", ask(second.Server, GetRepo, a).outcome(), "400 RepoNotFound")
	equal(t, "rows", len(listed(t, second.Server)), 0)
	equal(t, "back and active", *listed(t, first.Server)[a.DID()].Active, true)
}

func TestRollbackHasTheReferenceRevs(t *testing.T) {
	a := start(t, Config{}).NewAccount(AccountConfig{Records: 4})
	host := a.Host().Server
	equal(t, "with no older state", kinds(t, a.Rollback(1)), "")
	old := a.State()
	a.WriteRandom(1)
	a.WriteRandom(1)
	latest := a.State()

	msg := decode(t, a.Rollback(2), new(comatproto.SyncSubscribeRepos_Sync))
	equal(t, "state", a.State(), old)
	commit, _, err := repo.LoadCommitFromCAR(t.Context(), bytes.NewReader(msg.Blocks))
	check(t, err)
	equal(t, "signed rev", commit.Rev, old.Rev)
	equal(t, "the envelope's rev is new", msg.Rev > latest.Rev, true)
	reported := parse[comatproto.SyncGetLatestCommit_Output](t, ask(host, GetLatestCommit, a))
	equal(t, "getLatestCommit", reported.Cid+reported.Rev, old.Commit+msg.Rev)
	equal(t, "listed head", listed(t, host)[a.DID()].Head, latest.Commit)

	next := decodeCommit(t, a.WriteRandom(1))
	equal(t, "prevData", next.PrevData.String(), old.Root)
	equal(t, "listed rev", listed(t, host)[a.DID()].Rev, next.Rev)
}

func TestForkKeepsTheRev(t *testing.T) {
	a := start(t, Config{History: 1}).NewAccount(AccountConfig{Records: 4})
	before := a.State()
	a.Fork()
	after := a.State()
	equal(t, "same rev, other root", after.Rev == before.Rev && after.Root != before.Root, true)
	equal(t, "both signed", a.Signed(before.Commit) && a.Signed(after.Commit), true)
	check(t, a.Compare(ask(a.Host().Server, GetRepo, a).reader()))
}
