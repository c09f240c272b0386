package simnet

import (
	"strings"
	"testing"
	"time"
)

// outcomes gives a host's answers to getRepo, getLatestCommit and getRepoStatus.
func outcomes(a *Account) string {
	var all []string
	for _, method := range []Method{GetRepo, GetLatestCommit, GetRepoStatus} {
		all = append(all, ask(a.Host().Server, method, a).outcome())
	}
	return strings.Join(all, ", ")
}

func TestProfiles(t *testing.T) {
	const (
		fine     = "200, 200, 200"
		refused  = "400 RepoDeactivated, 400 RepoDeactivated, 200"
		unknown  = "400 RepoNotFound, 400 RepoNotFound, 400 RepoNotFound"
		noLatest = "200, 501 MethodNotImplemented, 200"
		dead     = "522, 522, 522"
	)
	for profile, want := range map[Profile][3]string{ // active, deactivated, deleted
		Reference:     {fine, refused, unknown},
		Bluesky:       {fine, refused, "400 NotFound, 400, 400"},
		Cocoon:        {fine, fine, unknown},
		Cirrus:        {noLatest, noLatest, "400 RepoNotFound, 501 MethodNotImplemented, 400 RepoNotFound"},
		Arroba:        {fine, "200, 400 RepoDeactivated, 200", unknown},
		Rsky:          {fine, "500 InternalServerError, 500 InternalServerError, 200", unknown},
		DeadBehindCDN: {dead, dead, dead},
	} {
		t.Run(profile.String(), func(t *testing.T) {
			a := start(t, Config{CDNTimeout: time.Millisecond}).NewAccount(AccountConfig{Records: 5})
			a.Host().SetProfile(profile)
			equal(t, "has prevData", decodeCommit(t, a.WriteRandom(1)).PrevData != nil, profile != Cirrus)
			equal(t, "active", outcomes(a), want[0])
			a.Deactivate()
			equal(t, "deactivated", outcomes(a), want[1])
			a.Delete()
			equal(t, "deleted", outcomes(a), want[2])
		})
	}
}

func TestARationedHostExportsOnlyNewerAccounts(t *testing.T) {
	n := start(t, Config{Hosts: 1})
	older := n.NewAccount(AccountConfig{})
	older.Host().SetProfile(ArrobaRationed)
	equal(t, "older", outcomes(older), "429 TooManyRequests, 200, 200")
	equal(t, "newer", outcomes(n.NewAccount(AccountConfig{})), "200, 200, 200")
}

func TestWipeAndRestore(t *testing.T) {
	n := start(t, Config{Hosts: 1})
	a := n.NewAccount(AccountConfig{Records: 5})
	host := a.Host()
	host.Wipe()
	n.NewAccount(AccountConfig{})
	equal(t, "wiped", outcomes(a), "400 RepoNotFound, 400 RepoNotFound, 400 RepoNotFound")
	equal(t, "the host's rows", len(listed(t, host.Server)), 1)
	equal(t, "the relay's rows", len(listed(t, n.Relay().Server)), 2)
	host.Restore()
	check(t, a.Compare(ask(host.Server, GetRepo, a).reader()))
}

func TestOneMethodIsOutOfDate(t *testing.T) {
	a := start(t, Config{}).NewAccount(AccountConfig{Records: 5})
	host, before := a.Host(), a.State().Rev
	host.Inject(Fault{Kind: OutOfDate, Method: GetLatestCommit})
	a.WriteRandom(1)
	a.Deactivate()
	equal(t, "answers", outcomes(a), "400 RepoDeactivated, 200, 200")
	equal(t, "rev", parse[latestCommit](t, ask(host.Server, GetLatestCommit, a)).Rev, before)
}

func TestOnePageFails(t *testing.T) {
	n := start(t, Config{MaxPage: 2})
	n.Relay().Inject(Fault{Kind: FailingPage, Other: n.NewAccounts(6, AccountConfig{})[3]})
	for cursor, want := range map[string]string{"0": "200", "2": "500 InternalServerError", "4": "200"} {
		equal(t, "page "+cursor, call(n.Relay().Server, ListRepos, "limit=1000&cursor="+cursor).outcome(), want)
	}
}

func TestTheReferenceDirectorysTombstone(t *testing.T) {
	n := start(t, Config{TombstoneNotFound: true})
	a := n.NewAccount(AccountConfig{})
	a.Tombstone()
	got := fetch(n.PLCURL() + "/" + a.DID())
	equal(t, "outcome", got.outcome(), "404")
	equal(t, "names the cause", strings.Contains(string(got.body), "DID not available"), true)
}

func TestOneMethodIsAbsentOrMalformed(t *testing.T) {
	a := start(t, Config{}).NewAccount(AccountConfig{})
	for kind, want := range map[FaultKind]string{
		NotImplemented: "501 MethodNotImplemented", NoRoute: "404", NotJSON: "200", EmptyObject: "200", WrongTypes: "200",
	} {
		clearFault := a.Host().Inject(Fault{Kind: kind, Method: GetLatestCommit})
		equal(t, "answers", outcomes(a), "200, "+want+", 200")
		equal(t, "names the rev", strings.Contains(string(ask(a.Host().Server, GetLatestCommit, a).body), a.State().Rev), false)
		clearFault()
	}
}

func TestAnOldHostKeepsAnActiveCopyForAWhile(t *testing.T) {
	n := start(t, Config{})
	a := n.NewAccount(AccountConfig{Records: 5})
	old, before := a.Host(), a.State()
	a.Migrate(n.Hosts()[1], LeaveActive)
	a.WriteRandom(1)
	export, err := ReadCAR(ask(old.Server, GetRepo, a).reader())
	check(t, err)
	equal(t, "the old host's commit", export.Commit, before.Commit)
	a.DeleteRemnant(old)
	equal(t, "the old host", ask(old.Server, GetRepo, a).outcome(), "400 RepoNotFound")
	equal(t, "the new host", outcomes(a), "200, 200, 200")
}

func TestRecreate(t *testing.T) {
	a := start(t, Config{}).NewAccount(AccountConfig{Records: 5, Web: true})
	before := a.State()
	frame, _ := splitFrame(t, a.DeleteWithTombstoneFrame().Frames(1)[0])
	equal(t, "frame", frame, "#tombstone")
	equal(t, "frames", kinds(t, a.Recreate(3)), "#account #identity #sync")
	export, err := ReadCAR(ask(a.Host().Server, GetRepo, a).reader())
	check(t, err)
	check(t, export.VerifySignature(a.State().DIDKey))
	equal(t, "the old key signed it", export.VerifySignature(before.DIDKey) == nil, false)
	equal(t, "the rev is lower", export.Rev < before.Rev, true)
}
