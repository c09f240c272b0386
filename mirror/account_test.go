package mirror_test

import (
	"fmt"
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mirror"
)

func TestAWithdrawnAccountIsHiddenAndComesBackWhole(t *testing.T) {
	withdrawals := map[string]func(*simnet.Account) simnet.Event{
		"deactivated": (*simnet.Account).Deactivate, "suspended": (*simnet.Account).Suspend,
		"takendown": (*simnet.Account).Takedown, "deleted": (*simnet.Account).Delete,
	}
	for status, withdraw := range withdrawals {
		t.Run(status, func(t *testing.T) {
			r, a := synced(t, 20)
			withdraw(a).Emit()
			r.awaitCursor()
			if s := r.standing(a); s.Status != status || s.Served() {
				t.Errorf("the account is %+v", s)
			}
			if records := r.m.Stats().Repos.Records; records != 20 {
				t.Errorf("the store has %d records", records)
			}
			a.Reactivate().Emit()
			r.awaitEqual(a)
			r.wantRepaired(a)
			r.wantDownloads(a, 1)
		})
	}
}

func erasingAtOnce(t *testing.T, records int) (*rig, *simnet.Account) {
	r := newRig(t, simnet.Config{})
	r.cfg.EraseDeletedAfter = mirror.AtOnce
	a := r.account(records)
	r.start()
	r.awaitIdle()
	r.awaitEqual(a)
	return r, a
}

func TestAWithdrawalDoesNotWaitForADownload(t *testing.T) {
	r, a := erasingAtOnce(t, 20)
	gate := a.Host().Gate(a.DID(), simnet.AfterSnapshot)
	a.WriteRandom(1)
	a.WriteRandom(1).Emit()
	r.awaitGate(gate)
	a.Delete().Emit()
	r.awaitStatus(a, "deleted")
	gate.Release()
	r.awaitIdle()
	if h := r.head(a); h.Slot != 0 || r.m.Stats().Repos.Records != 0 {
		t.Errorf("the download brought the deleted repo back: %+v", h)
	}
}

func TestARepeatedDeletionDoesNotRunAgain(t *testing.T) {
	r, a := synced(t, 5)
	deletion := a.Delete().Emit()
	a.Reactivate().Emit()
	a.WriteRandom(1).Emit()
	r.awaitEqual(a)
	r.awaitIdle()
	downloads := r.net.Requests(simnet.GetRepo, a.DID())
	r.relay.Replay(deletion, deletion)
	a.WriteRandom(1).Emit()
	r.awaitIdle()
	r.must(r.equal(a))
	r.wantDownloads(a, downloads)

	// Under new seqs it cannot be told from a real one, and the repo is fetched again.
	r.relay.ReplayAsNew(deletion, r.relay.LastSeq())
	r.awaitIdle()
	r.awaitEqual(a)
}

func TestACommitRevivesAnAccountWhoseReactivationWasLost(t *testing.T) {
	for name, withdraw := range map[string]func(*simnet.Account) simnet.Event{"deactivated": (*simnet.Account).Deactivate, "deleted": (*simnet.Account).Delete} {
		t.Run(name, func(t *testing.T) {
			r, a := synced(t, 5)
			withdraw(a).Emit()
			r.awaitStatus(a, name)
			a.Reactivate()
			a.WriteRandom(1).Emit()
			r.awaitEqual(a)
		})
	}
}

func TestOnlyASourceClearsItsOwnWord(t *testing.T) {
	r, a := synced(t, 5)
	askAgain := func(want string) {
		t.Helper()
		r.must(r.m.Resync(a.DID()))
		if r.awaitIdle(); r.standing(a).Status != want {
			t.Fatalf("the account is %+v, want %q", r.standing(a), want)
		}
	}
	r.relay.Takedown(a).Emit()
	askAgain("takendown")
	r.relay.Restore(a).Emit()
	askAgain("")

	thaw := r.relay.Freeze(a)
	a.Deactivate()
	askAgain("deactivated")
	thaw()
	a.Reactivate().Emit()
	askAgain("")

	r.must(r.m.Block(a.DID()))
	a.Deactivate().Emit()
	a.Reactivate().Emit()
	askAgain("takendown")
	a.WriteRandom(1).Emit()
	r.must(r.m.Unblock(a.DID()))
	r.awaitEqual(a)
}

func TestKeyRotation(t *testing.T) {
	for _, announced := range []bool{true, false} {
		t.Run(fmt.Sprint("announced=", announced), func(t *testing.T) {
			r, a := synced(t, 5)
			if event := a.RotateKey(); announced {
				event.Emit()
			}
			for range 5 {
				a.WriteRandom(1).Emit()
			}
			r.awaitEqual(a)
			r.wantRepaired(a)
			r.wantDownloads(a, 1)
		})
	}
}

func TestAKeyThatWasRotatedAwaySignsNothing(t *testing.T) {
	r, a := synced(t, 5)
	before := r.head(a)
	a.Host().Down()
	stolen := a.WriteRandom(1)
	a.RotateKeyOnly().Emit()
	stolen.Emit()
	r.await("the refusal", func() bool { return r.m.Stats().Commits["refused"] == 1 })
	if r.head(a).Rev != before.Rev {
		t.Error("the commit was stored")
	}
}

func TestAnExportThatTheNewKeyDidNotSignLeavesTheLastCopy(t *testing.T) {
	r, a := synced(t, 5)
	before := r.head(a)
	a.WriteRandom(1)
	a.RotateKeyOnly().Emit()
	r.must(r.m.Resync(a.DID()))
	r.await("the refusal", func() bool { return r.head(a).Invalid != "" })
	if r.head(a).Rev != before.Rev || !r.standing(a).Served() {
		t.Errorf("the last verified copy is gone: %+v", r.head(a))
	}
	a.WriteRandom(1).Emit()
	r.awaitEqual(a)
}

func TestAMigratedAccountIsFollowedToItsNewHost(t *testing.T) {
	for _, remnant := range []simnet.Remnant{simnet.LeaveDeactivated, simnet.LeaveNothing} {
		for _, announced := range []bool{true, false} {
			t.Run(fmt.Sprint(remnant, announced), func(t *testing.T) {
				r, a := synced(t, 5)
				events := []simnet.Event{a.Migrate(r.otherHost(a), remnant), a.RotateKey()}
				if announced {
					r.relay.Emit(events...)
				}
				r.must(r.m.Reconcile())
				r.awaitEqual(a)
				r.awaitIdle()
				if h := r.head(a); h.Host != a.Host().URL() || h.Status() != "" {
					t.Errorf("the head is %+v", h)
				}
			})
		}
	}
}

func TestAnOldHostsRefusalIsNotFinal(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a := r.account(5)
	gate := a.Host().Gate(a.DID(), simnet.BeforeSnapshot)
	r.start()
	r.awaitGate(gate)
	a.Migrate(r.otherHost(a), simnet.LeaveNothing)
	gate.Release()
	r.awaitEqual(a)
}

func TestATombstonedDIDIsErased(t *testing.T) {
	r, a := erasingAtOnce(t, 5)
	a.Tombstone().Emit()
	r.awaitStatus(a, "deleted")
	// Its host goes on listing it as active.
	r.must(r.m.Reconcile())
	if r.awaitIdle(); r.head(a).Slot != 0 || r.standing(a).Status != "deleted" {
		t.Errorf("the account has come back: %+v", r.head(a))
	}
}

func TestRemoveKeepsARepoOutUntilAdd(t *testing.T) {
	r, a := synced(t, 5)
	r.must(r.m.Remove(a.DID()))
	a.WriteRandom(1).Emit()
	r.must(r.m.Reconcile())
	r.awaitIdle()
	if r.standing(a) != (mirror.Standing{}) || r.m.Stats().Repos.Records != 0 {
		t.Errorf("the removed repo is %+v", r.head(a))
	}
	r.must(r.m.Add(a.DID()))
	r.awaitEqual(a)
}

func TestARepoDroppedFromTheListIsNotServed(t *testing.T) {
	r := newRig(t, simnet.Config{})
	kept, dropped, added, stranger := r.account(3), r.account(3), r.account(3), r.account(3)
	r.cfg.All, r.cfg.Repos = false, []string{kept.DID(), dropped.DID()}
	r.start()
	r.must(r.m.Add(added.DID()))
	r.awaitEqual(kept, dropped, added)
	r.stop()

	r.cfg.Repos = []string{kept.DID()}
	r.start()
	for _, a := range r.net.Accounts() {
		a.WriteRandom(1).Emit()
	}
	r.awaitEqual(kept, added)
	r.awaitIdle()
	if r.standing(dropped).Known || r.head(stranger).Known {
		t.Errorf("the mirror has %+v and %+v", r.standing(dropped), r.head(stranger))
	}
	r.stop()

	r.cfg.Repos = []string{dropped.DID()}
	r.start()
	r.awaitEqual(dropped)
}
