package mirror_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mirror"
)

func TestValidCommitsNeverCauseADownload(t *testing.T) {
	r := newRig(t, simnet.Config{})
	accounts := []*simnet.Account{
		r.account(0), r.account(300),
		r.net.NewAccount(simnet.AccountConfig{Records: 20, Curve: simnet.P256, LegacyKeyForm: true}),
		r.net.NewAccount(simnet.AccountConfig{Records: 20, Web: true}),
	}
	r.start()
	r.awaitIdle()
	for _, a := range accounts {
		for _, style := range []simnet.Style{simnet.Normal, simnet.Legacy, simnet.CreateThenDelete, simnet.IdenticalUpdate} {
			for _, ops := range []int{1, 0, 7, 198, 1} {
				a.WriteAs(style, a.RandomOps(ops)...).Emit()
			}
			a.WriteAs(style, post("x", "one"), post("y", "two")).Emit()
			a.WriteAs(style, post("x", "changed"), unpost("y")).Emit()
		}
		a.Resign().Emit()
		a.Sync().Emit()
		a.SetHandle("renamed-" + a.Handle()).Emit()
		a.WriteRandom(1).Emit()
	}
	r.awaitEqual(accounts...)
	for _, a := range accounts {
		r.wantRepaired(a)
		r.wantDownloads(a, 1)
	}
	if s := r.m.Stats(); s.Commits["forwarded"] == 0 || s.Commits["applied"] <= s.Commits["forwarded"] {
		t.Errorf("commits went %v, want most by inversion and some forward", s.Commits)
	}
}

func TestCommitsWithoutPrevDataAreVerifiedForwardInALargeRepo(t *testing.T) {
	r, a := synced(t, 9000)
	for i := range 12 {
		a.WriteAs(simnet.Legacy, append(a.RandomOps(3), post("x", fmt.Sprint(i)))...).Emit()
		a.WriteRandom(2).Emit()
	}
	r.awaitEqual(a)
	r.wantRepaired(a)
	r.wantDownloads(a, 1)
}

func TestALostCommitBeforeALegacyOneIsAGap(t *testing.T) {
	for _, records := range []int{50, 9000} {
		t.Run(fmt.Sprint(records), func(t *testing.T) {
			r, a := synced(t, records)
			a.WriteRandom(1)
			a.WriteAs(simnet.Legacy, a.RandomOps(1)...).Emit()
			r.awaitEqual(a)
			r.wantRepaired(a, mirror.Gap)
		})
	}
}

func TestOddRecordsAreMirroredByteForByte(t *testing.T) {
	r, a := synced(t, 60)
	twin := simnet.PostRecord("twin")
	a.Write(simnet.Put("com.example.odd/float", simnet.FloatRecord()), simnet.Put("com.Example.odd/upper", twin)).Emit()
	a.Write(simnet.Put("com.example.odd/large", simnet.SizedRecord(1<<20))).Emit()
	a.Write(simnet.Put("com.example.odd/a", twin), simnet.Put("com.example.odd/b", twin)).Emit()
	a.Write(simnet.Put("zz.example.odd/node", a.NodeRecord())).Emit()
	r.awaitEqual(a)
	r.must(r.m.Resync(a.DID()))
	r.awaitIdle()
	a.Write(simnet.Delete("com.example.odd/a"), simnet.Delete("zz.example.odd/node")).Emit()
	r.awaitEqual(a)
	r.wantRepaired(a)
	r.wantDownloads(a, 2)
}

func TestAForgedCommitChangesNothing(t *testing.T) {
	for _, forgery := range simnet.Forgeries() {
		t.Run(forgery.String(), func(t *testing.T) {
			r, a := synced(t, 200)
			before := r.head(a)
			// With the host gone, no repair can hide a forgery that was applied.
			a.Host().Down()
			a.Forge(forgery).Emit()
			r.await("the refusal", func() bool { return r.m.Stats().Commits["refused"] == 1 })
			r.awaitCursor()
			if after := r.head(a); !bytes.Equal(after.Commit, before.Commit) {
				t.Fatalf("the head moved to %s", after.Rev)
			}
			r.must(r.equal(a))
			a.Host().Up()
			r.wantRepaired(a, mirror.Invalid)
			downloads := r.net.Requests(simnet.GetRepo, a.DID())
			a.WriteRandom(1).Emit()
			r.awaitEqual(a)
			r.wantDownloads(a, downloads)
		})
	}
}

func TestAnOldCommitCannotBringARecordBack(t *testing.T) {
	r, a := synced(t, 10)
	create := a.Write(post("regret", "oops"))
	create.Emit()
	a.Write(unpost("regret")).Emit()
	// The root is now the one that the create follows, so only its rev gives it away.
	create.Emit()
	r.wantRepaired(a)
	r.must(r.equal(a))
	if got := r.m.Stats().Commits["ignored"]; got != 1 {
		t.Errorf("%d commits were ignored, want 1", got)
	}
}

func TestACommitWithNoOpsMovesTheRev(t *testing.T) {
	r, a := synced(t, 10)
	a.Write().Emit()
	r.awaitEqual(a)
	a.WriteRandom(1).Emit()
	r.awaitEqual(a)
	r.wantDownloads(a, 1)
}

func TestABurstFromOneAccountLosesNothing(t *testing.T) {
	r, a := synced(t, 10)
	// More than the queues hold, so the socket has to wait.
	var burst []simnet.Event
	for i := range 24 {
		burst = append(burst, a.Write(simnet.Put("com.example.big/self", simnet.SizedRecord(900_000+i))))
		for range 25 {
			burst = append(burst, a.WriteRandom(1))
		}
	}
	r.relay.Emit(burst...)
	r.awaitEqual(a)
	r.wantRepaired(a)
	r.wantDownloads(a, 1)
}

func TestARepoCannotGrowPastTheCap(t *testing.T) {
	r := newRig(t, simnet.Config{})
	r.cfg.MaxRepoSize = 100_000
	growing, shared := r.account(5), r.account(0)
	var twins []simnet.Op
	for i := range 50 {
		twins = append(twins, simnet.Put(fmt.Sprint("com.example.twin/", i), simnet.SizedRecord(10_000)))
	}
	shared.Write(twins...)
	r.start()
	r.awaitEqual(growing)
	last := r.head(growing)
	growing.Write(twins...).Emit()
	for _, a := range []*simnet.Account{growing, shared} {
		r.await("the reason", func() bool { return strings.Contains(r.head(a).Invalid, "too large") })
		if log := r.divergences(a); len(log) != 1 || log[0].Kind != mirror.Invalid {
			t.Errorf("the log has %+v, want one invalid", log)
		}
	}
	if h := r.head(growing); h.Rev != last.Rev || !r.standing(growing).Served() || r.standing(shared).Served() {
		t.Errorf("want the last state under the cap served, and no other; the head is %+v", h)
	}
	for i := range twins {
		twins[i].Record = nil
	}
	growing.Write(twins...).Emit()
	r.awaitEqual(growing)
}

func TestTheCapCountsOnlyPathsAndRecords(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a := r.account(200)
	for path, record := range a.Records() {
		r.cfg.MaxRepoSize += int64(len(path) + len(record))
	}
	r.start()
	r.awaitEqual(a)
}

func TestARecordOverOneMiBMakesTheRepoInvalid(t *testing.T) {
	r, a := synced(t, 5)
	before := r.head(a)
	a.Write(simnet.Put("com.example.big/self", simnet.SizedRecord(1<<20+1))).Emit()
	r.await("the reason", func() bool { return r.head(a).Invalid != "" })
	if r.head(a).Rev != before.Rev {
		t.Error("the commit was stored")
	}
}

func TestNoRepoCanCauseAFlood(t *testing.T) {
	attacks := map[string]func(*simnet.Account){
		"gaps":       func(a *simnet.Account) { a.WriteRandom(1); a.WriteRandom(1).Emit() },
		"signatures": func(a *simnet.Account) { a.Forge(simnet.WrongKey).Emit() },
		"identities": func(a *simnet.Account) { a.Identity().Emit() },
		"signs of life": func(a *simnet.Account) {
			a.Deactivate().Emit()
			a.WriteRandom(1).Emit()
		},
	}
	for name, attack := range attacks {
		t.Run(name, func(t *testing.T) {
			r, a := synced(t, 10)
			for range 150 {
				attack(a)
				r.awaitCursor()
			}
			// Waits double from one tick, so even the test's whole patience has room for only 13 turns.
			requests := []int{r.net.Requests(simnet.GetRepo, a.DID()), r.net.Requests(simnet.GetLatestCommit, a.DID()), r.net.Requests(simnet.ResolveDID, a.DID())}
			if slices.Max(requests) > 30 {
				t.Errorf("150 events caused %v downloads, looks and DID look-ups", requests)
			}
		})
	}
}

func TestForwardVerificationsAreRationed(t *testing.T) {
	r, a := synced(t, 4000)
	a.Host().Down()
	a.WriteRandom(1)
	const commits = 1500
	for range commits {
		a.WriteAs(simnet.Legacy, a.RandomOps(1)...).Emit()
	}
	r.awaitCursor()
	if got := r.m.Stats().Forwards; got > commits/10 {
		t.Errorf("%d commits that cannot verify caused %d forward verifications", commits, got)
	}
}
