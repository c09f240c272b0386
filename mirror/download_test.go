package mirror_test

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mirror"
)

func TestBackfillFindsTheAccountsThatTheRelayDoesNotList(t *testing.T) {
	r := newRig(t, simnet.Config{Hosts: 3})
	accounts := r.net.NewAccounts(30, simnet.AccountConfig{Records: 3})
	r.relay.Forget(accounts[10:]...)
	accounts[29].Deactivate()
	r.start()
	r.awaitIdle()
	streamed := r.account(0)
	streamed.Announce().Emit()
	streamed.WriteRandom(3).Emit()
	r.awaitEqual(append(accounts[:29:29], streamed)...)
	r.awaitStatus(accounts[29], "deactivated")
	for _, a := range accounts[:29] {
		r.wantDownloads(a, 1)
	}
	r.wantDownloads(accounts[29], 0)
}

func TestAnUpstreamWithoutListHostsIsNoError(t *testing.T) {
	r := newRig(t, simnet.Config{Relay: simnet.RelayConfig{NoListHosts: true}})
	a := r.account(3)
	r.start()
	r.awaitIdle()
	r.must(r.equal(a))
	if got := r.relay.Requests(simnet.ListHosts, ""); got != 1 {
		t.Errorf("listHosts was asked %d times, want 1", got)
	}
}

func TestAListingThatNeverEndsIsLeftWithWhatItGave(t *testing.T) {
	for _, kind := range []simnet.FaultKind{simnet.EndlessListing, simnet.RepeatedListing} {
		t.Run(fmt.Sprint(kind), func(t *testing.T) {
			r := newRig(t, simnet.Config{})
			accounts := r.net.NewAccounts(4, simnet.AccountConfig{Records: 3})
			r.relay.Forget(accounts...)
			r.relay.Inject(simnet.Fault{Kind: kind})
			accounts[0].Host().Inject(simnet.Fault{Kind: kind})
			r.start()
			r.awaitIdle()
			r.awaitEqual(accounts...)
		})
	}
}

func TestAnOversizedListingIsAskedForAgain(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a := r.account(3)
	r.relay.Forget(a)
	a.Host().Inject(simnet.Fault{Kind: simnet.OversizedListing, Method: simnet.ListRepos, Times: 1})
	r.start()
	r.awaitEqual(a)
	if got := a.Host().Requests(simnet.ListRepos, ""); got < 2 {
		t.Errorf("the listing was asked for %d times, so the oversized one was taken", got)
	}
}

func TestATricklingDownloadHoldsUpNoOtherRepo(t *testing.T) {
	r := newRig(t, simnet.Config{})
	slow := r.account(500)
	mend := slow.Host().Inject(simnet.Fault{Kind: simnet.Trickle, DID: slow.DID()})
	r.start()
	r.await("the slow download", func() bool { return slow.Host().Requests(simnet.GetRepo, slow.DID()) > 0 })
	other := r.net.NewAccount(simnet.AccountConfig{Records: 3, Host: slow.Host()})
	other.Announce().Emit()
	r.awaitEqual(other)
	if r.head(slow).Slot != 0 {
		t.Fatal("the trickle ended too soon to show anything")
	}
	mend()
	r.awaitEqual(slow)
}

func TestAListingResumesAfterARestart(t *testing.T) {
	r := newRig(t, simnet.Config{Hosts: 2})
	early := r.net.NewAccount(simnet.AccountConfig{Host: r.net.Hosts()[0]})
	late := r.net.NewAccount(simnet.AccountConfig{Host: r.net.Hosts()[1]})
	r.relay.Forget(early, late)
	mend := late.Host().Inject(simnet.Fault{Kind: simnet.Hang, Method: simnet.ListRepos})
	r.start()
	r.await("two of three listings", func() bool { s := r.m.Stats(); return s.Hosts == 3 && s.HostsListed == 2 })
	r.stop()
	mend()
	pages := early.Host().Requests(simnet.ListRepos, "")
	r.start()
	r.awaitIdle()
	r.awaitEqual(early, late)
	if got := early.Host().Requests(simnet.ListRepos, ""); got != pages {
		t.Errorf("the finished listing was asked %d more times", got-pages)
	}
}

func TestAShortDownloadIsRetriedAndIsNoDivergence(t *testing.T) {
	kinds := []simnet.FaultKind{
		simnet.CutBetweenBlocks, simnet.CutMidBlock, simnet.CutInLength, simnet.CutConnection,
		simnet.ServerError, simnet.RateLimited, simnet.RateLimitedBare, simnet.Gone,
	}
	for _, kind := range kinds {
		t.Run(fmt.Sprint(kind), func(t *testing.T) {
			r := newRig(t, simnet.Config{})
			a := r.account(100)
			a.Host().Inject(simnet.Fault{Kind: kind, Method: simnet.GetRepo, Times: 1})
			r.start()
			r.awaitEqual(a)
			r.wantRepaired(a)
			r.wantDownloads(a, 2)
		})
	}
}

func TestAWrongExportIsNeverServed(t *testing.T) {
	for _, kind := range []simnet.FaultKind{simnet.OtherAccount, simnet.BadSignature, simnet.NonCanonicalExport} {
		t.Run(fmt.Sprint(kind), func(t *testing.T) {
			r, old := synced(t, 40)
			before, fresh := r.head(old), r.net.NewAccount(simnet.AccountConfig{Records: 40, Host: old.Host()})
			mend := old.Host().Inject(simnet.Fault{Kind: kind})
			old.WriteRandom(1)
			old.Sync().Emit()
			r.must(r.m.Add(fresh.DID()))
			r.await("both refusals", func() bool { return r.head(old).Invalid != "" && r.head(fresh).Invalid != "" })
			if !bytes.Equal(r.head(old).Commit, before.Commit) || !r.standing(old).Served() || r.head(fresh).Slot != 0 {
				t.Fatalf("want the last verified state and no other, got %+v and %+v", r.head(old), r.head(fresh))
			}
			mend()
			r.awaitEqual(old, fresh)
			r.wantRepaired(fresh, mirror.Invalid)
		})
	}
}

func TestAnExportWithABadPathIsInvalid(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a := r.account(3)
	a.Write(simnet.Put("$internal/key", simnet.PostRecord("text")))
	r.start()
	r.await("the refusal", func() bool { return r.head(a).Invalid != "" })
}

func TestCommitsDuringADownloadAreReplayedOntoIt(t *testing.T) {
	for _, point := range []simnet.GatePoint{simnet.BeforeSnapshot, simnet.AfterSnapshot} {
		t.Run(fmt.Sprint(point), func(t *testing.T) {
			r, a := synced(t, 20)
			before := r.head(a)
			gate := a.Host().Gate(a.DID(), point)
			a.WriteRandom(1)
			a.WriteRandom(1).Emit()
			r.awaitGate(gate)
			for range 100 {
				a.WriteRandom(2).Emit()
			}
			r.awaitCursor()
			if r.head(a).Rev != before.Rev || !r.standing(a).Served() {
				t.Error("the last verified state is not served during the repair")
			}
			gate.Release()
			r.awaitEqual(a)
			r.wantRepaired(a, mirror.Gap)
			r.wantDownloads(a, 2)
		})
	}
}

func TestEventsThatDoNotFitOrThatARestartLosesLeaveAMark(t *testing.T) {
	for _, restart := range []bool{false, true} {
		t.Run(fmt.Sprint("restart=", restart), func(t *testing.T) {
			r, a := synced(t, 5)
			if restart {
				mend := r.net.PLC().Inject(simnet.Fault{Kind: simnet.Hang})
				a.Identity().Emit()
				a.WriteRandom(1).Emit()
				r.awaitCursor()
				r.stop()
				mend()
				r.start()
			} else {
				gate := a.Host().Gate(a.DID(), simnet.AfterSnapshot)
				r.must(r.m.Resync(a.DID()))
				r.awaitGate(gate)
				for i := range 20 {
					a.Write(simnet.Put("com.example.big/self", simnet.SizedRecord(1_000_000+i))).Emit()
				}
				r.awaitCursor()
				if got := r.m.Stats().ParkedBytes; got > 16<<20 {
					t.Errorf("%d bytes are parked for one repo", got)
				}
				gate.Release()
			}
			r.awaitEqual(a)
		})
	}
}

func TestASlowHostOrLookUpDelaysNoOtherRepo(t *testing.T) {
	r := newRig(t, simnet.Config{})
	slow, fast := r.net.Hosts()[0], r.net.Hosts()[1]
	stuck := r.net.NewAccounts(40, simnet.AccountConfig{Records: 5, Host: slow})
	rotated := r.net.NewAccount(simnet.AccountConfig{Records: 5, Host: fast})
	gate := slow.Gate("", simnet.BeforeSnapshot)
	r.start()
	r.awaitGate(gate)
	r.awaitEqual(rotated)
	mend := r.net.PLC().Inject(simnet.Fault{Kind: simnet.Hang, DID: rotated.DID()})
	rotated.RotateKey().Emit()

	others := r.net.NewAccounts(10, simnet.AccountConfig{Records: 5, Host: fast})
	for _, a := range r.net.Accounts() {
		a.WriteRandom(1).Emit()
	}
	r.awaitEqual(others...)
	r.awaitCursor()
	gate.Release()
	mend()
	r.awaitEqual(append(stuck, rotated)...)
}

func TestARepairGoesAheadOfTheBackfill(t *testing.T) {
	r, live := synced(t, 5)
	waiting := r.net.NewAccounts(30, simnet.AccountConfig{Host: live.Host()})
	for _, a := range waiting {
		defer a.Host().Gate(a.DID(), simnet.BeforeSnapshot).Release()
		a.Announce().Emit()
	}
	r.await("a full lane", func() bool { return live.Host().Requests(simnet.GetRepo, "") >= 5 })
	live.WriteRandom(1)
	live.WriteRandom(1).Emit()
	r.awaitEqual(live)
}

func TestDownloadsPauseWhileTheDiskIsLow(t *testing.T) {
	r := newRig(t, simnet.Config{})
	var low atomic.Bool
	low.Store(true)
	r.cfg.DiskLow = low.Load
	a := r.account(5)
	r.start()
	r.await("the pause", func() bool { return r.head(a).Job.Error != "" })
	r.wantDownloads(a, 0)
	low.Store(false)
	r.awaitEqual(a)
}

func TestASourceIsVerifiedAndThenCaughtUpFromTheHost(t *testing.T) {
	// The relay stands in for another mirror. It redirects to the host, whose first answer has the fault.
	cases := map[string]struct {
		fault       simnet.FaultKind
		fromOwnHost int
	}{"current": {0, 0}, "behind": {simnet.StaleExport, 1}, "forged": {simnet.BadSignature, 1}, "down": {simnet.ServerError, 1}}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, simnet.Config{})
			a := r.account(10)
			a.WriteRandom(1)
			r.cfg.Source = r.relay.URL()
			if c.fault != 0 {
				a.Host().Inject(simnet.Fault{Kind: c.fault, Method: simnet.GetRepo, Times: 1})
			}
			r.start()
			r.awaitEqual(a)
			r.wantRepaired(a)
			if got := r.relay.Requests(simnet.GetRepo, a.DID()); got != 1 {
				t.Errorf("the source was asked %d times, want 1", got)
			}
			r.wantDownloads(a, 1+c.fromOwnHost)
		})
	}
}

func TestImportChecksTheSignatureAndWaitsForTheStatus(t *testing.T) {
	r := newRig(t, simnet.Config{})
	r.cfg.All = false
	a, rotated := r.account(10), r.account(10)
	file, unverifiable := a.CAR(), rotated.CAR()
	rotated.RotateKey()
	r.start()
	mend := a.Host().Inject(simnet.Fault{Kind: simnet.Hang})
	if _, stored, err := r.m.Import(t.Context(), bytes.NewReader(file)); !stored || err != nil {
		t.Fatalf("Import = %v, %v", stored, err)
	}
	if s := r.standing(a); s.Waiting == "" {
		t.Errorf("before its host has answered, the repo is %+v", s)
	}
	mend()
	r.awaitEqual(a)
	r.wantDownloads(a, 0)

	a.WriteRandom(1).Emit()
	r.awaitEqual(a)
	if _, stored, err := r.m.Import(t.Context(), bytes.NewReader(file)); stored || err != nil {
		t.Errorf("Import of an older state = %v, %v", stored, err)
	}
	r.must(r.equal(a))
	if _, _, err := r.m.Import(t.Context(), bytes.NewReader(unverifiable)); err == nil {
		t.Error("a repo that the current key did not sign was imported")
	}
	if err := r.m.Resync(rotated.DID()); !errors.Is(err, mirror.ErrNotMirrored) {
		t.Errorf("Resync of the refused repo = %v", err)
	}
}
