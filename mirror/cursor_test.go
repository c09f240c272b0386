package mirror_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/store"
)

func TestARestartResumesWithoutALookUpOrADownload(t *testing.T) {
	for _, seen := range []int{0, 3} {
		t.Run(fmt.Sprint(seen, " events before"), func(t *testing.T) {
			r, a := synced(t, 5)
			for range seen {
				a.WriteRandom(1).Emit()
			}
			r.awaitCursor()
			r.stop()
			a.WriteRandom(1).Emit()
			r.start()
			r.awaitEqual(a)
			r.wantDownloads(a, 1)
			if got := r.net.Requests(simnet.ResolveDID, a.DID()); got != 1 {
				t.Errorf("the DID was looked up %d times, want 1", got)
			}
		})
	}
}

func TestNothingIsDownloadedBeforeTheSubscription(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a := r.account(5)
	r.cfg.Repos = []string{a.DID()}
	r.relay.Down()
	r.open()
	r.run()
	r.await("several dials", func() bool { return r.m.Stats().Stream.Reconnects > 4 })
	r.wantDownloads(a, 0)
	r.relay.Up()
	r.awaitEqual(a)
}

func TestLostEventsStartAReconciliation(t *testing.T) {
	losses := map[string]func(*rig){
		"outdated, and told": func(r *rig) { r.relay.Trim(r.relay.LastSeq()) },
		"outdated, in silence": func(r *rig) {
			r.relay.Trim(r.relay.LastSeq())
			r.cfg.ReplayWindow = 1
		},
		"numbers restarted, and reset": func(r *rig) {
			r.relay.Restart(1)
			r.cfg.ResetCursor = true
		},
		"another relay": func(r *rig) {
			var err error
			r.relay, err = r.net.AddRelay(simnet.RelayConfig{})
			r.must(err)
		},
	}
	for name, lose := range losses {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, simnet.Config{Relay: simnet.RelayConfig{FirstSeq: 1000, CursorNotices: strings.Contains(name, "told")}})
			written, withdrawn := r.account(5), r.account(5)
			r.start()
			r.awaitEqual(written, withdrawn)
			withdrawn.Deactivate().Emit()
			withdrawn.Reactivate().Emit()
			r.awaitIdle()
			r.stop()

			written.WriteRandom(1).Emit()
			withdrawn.Takedown().Emit()
			lose(r)
			r.start()
			if !strings.HasPrefix(name, "outdated") && r.relay.Cursors()[len(r.relay.Cursors())-1] != simnet.NoCursor {
				t.Errorf("the old cursor was sent: %v", r.relay.Cursors())
			}
			written.Identity().Emit()
			r.awaitEqual(written)
			r.awaitStatus(withdrawn, "takendown")
			// Under the new numbers this has a lower seq than the account's last event.
			withdrawn.Reactivate().Emit()
			r.awaitEqual(withdrawn)
		})
	}
}

func TestAQuietServerThatRepeatsOutdatedCursorCausesOneReconciliation(t *testing.T) {
	r := newRig(t, simnet.Config{Relay: simnet.RelayConfig{CursorNotices: true}})
	a := r.account(5)
	r.start()
	a.WriteRandom(1).Emit()
	r.awaitIdle()
	r.stop()
	r.relay.Trim(a.WriteRandom(1).Emit())
	core, logs := observer.New(zap.InfoLevel)
	r.cfg.Logger, r.cfg.Stream.StallTimeout = zap.New(core), 10*tick
	losses := func() int { return logs.FilterMessage("a reconciliation is due").Len() }
	r.start()
	r.await("four notices", func() bool { return r.m.Stats().Events["info"] >= 4 })
	if r.awaitEqual(a); losses() != 1 {
		t.Errorf("%d reconciliations were due, want 1", losses())
	}
	// After an outage the notice may be news.
	r.relay.Down()
	r.await("a failed dial", func() bool { return strings.Contains(r.m.Stats().StreamError, "cannot connect") })
	r.relay.Trim(a.WriteRandom(1).Emit())
	r.relay.Up()
	r.awaitEqual(a)
}

func TestARelayThatStartsOverIsReportedAndKeepsItsCursor(t *testing.T) {
	r := newRig(t, simnet.Config{Relay: simnet.RelayConfig{FirstSeq: 1000, CursorNotices: true}})
	a := r.account(5)
	r.start()
	seq := a.WriteRandom(1).Emit()
	r.awaitIdle()
	r.relay.Restart(1)
	r.await("the advice", func() bool { return strings.Contains(r.m.Stats().StreamError, "--reset-cursor") })
	if got := r.m.Stats().Cursor.Seq; got != seq {
		t.Errorf("the cursor is %d, want %d", got, seq)
	}
	// A PDS that was wiped answers the same, so the accounts are asked about.
	r.await("a reconciliation", func() bool { return r.m.Stats().Reconciliations == 2 })
}

func TestAWithdrawalUnderRestartedNumbersIsNotMissed(t *testing.T) {
	r := newRig(t, simnet.Config{Relay: simnet.RelayConfig{FirstSeq: 1000}})
	a := r.account(5)
	r.start()
	a.Announce().Emit()
	r.awaitIdle()
	dials := len(r.relay.Cursors())
	r.relay.Restart(1)
	r.await("a new subscription", func() bool { return len(r.relay.Cursors()) > dials })
	a.WriteRandom(1).Emit()
	r.awaitIdle()
	a.Deactivate().Emit()
	r.awaitStatus(a, "deactivated")
}

func TestABackupIsWithheldUntilItsStatusesAreKnown(t *testing.T) {
	r := newRig(t, simnet.Config{})
	active, withdrawn := r.account(5), r.account(5)
	r.start()
	r.awaitIdle()
	r.must(r.store.Backup("backup"))
	r.stop()
	r.must(errors.Join(r.files.RemoveAll("store"), r.files.Rename("backup", "store")))
	active.WriteRandom(1).Emit()
	withdrawn.Deactivate().Emit()

	r.open()
	if r.standing(active).Served() || r.standing(withdrawn).Served() {
		t.Error("a repo is served before anything is known")
	}
	r.run()
	r.awaitEqual(active)
	r.awaitStatus(withdrawn, "deactivated")
	r.await("the end of the doubt", func() bool { return !r.m.Stats().Restoring })
	r.wantDownloads(active, 1)
}

// wantDataUpToCursor checks that no event up to the saved cursor is missing from a store.
func (r *rig) wantDataUpToCursor(files vfs.FS, revs map[int64]simnet.State) (cursor int64) {
	r.Helper()
	s, err := store.Open("store", store.Options{FS: files, CacheSize: 8 << 20})
	r.must(err)
	defer s.Close()
	c, err := s.Cursor()
	r.must(err)
	for seq, state := range revs {
		h, err := s.Head(state.DID)
		if r.must(err); seq <= c.Seq && h.Rev < state.Rev {
			r.Fatalf("the cursor is %d, and event %d is not in the store", c.Seq, seq)
		}
	}
	return c.Seq
}

func TestAfterPowerLossTheCursorIsNotAheadOfTheData(t *testing.T) {
	r := newRig(t, simnet.Config{})
	disk := vfs.NewCrashableMem()
	r.files, r.cfg.Tick = disk, tick/20
	accounts := r.net.NewAccounts(8, simnet.AccountConfig{Records: 20})
	r.start()
	r.awaitIdle()
	r.must(r.store.Sync())
	revs := map[int64]simnet.State{}
	var crashed *vfs.MemFS
	var cursor int64
	for round := range 12 {
		var events []simnet.Event
		for i := range 200 {
			// One account's long run keeps its worker behind the others.
			a := accounts[0]
			if i >= 150 {
				a = accounts[i%len(accounts)]
			}
			events = append(events, a.WriteRandom(1))
			revs[r.relay.LastSeq()+int64(i)+1] = a.State()
		}
		before := r.m.Stats().Cursor.Seq
		r.relay.Emit(events...)
		r.await("progress", func() bool { return r.m.Stats().Cursor.Seq > before })
		crashed = disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: round % 3 * 50, RNG: seeded(round)})
		if cursor = r.wantDataUpToCursor(crashed, revs); cursor <= before {
			t.Fatalf("the cursor fell back to %d, though it had passed %d", cursor, before)
		}
	}
	r.stop()
	r.files = crashed
	r.start()
	r.awaitEqual(accounts...)
	for _, a := range accounts {
		r.wantDownloads(a, 1)
	}
}

func TestAFailedWriteStopsTheMirrorAndLosesNothing(t *testing.T) {
	r := newRig(t, simnet.Config{})
	disk := vfs.NewCrashableMem()
	var full atomic.Bool
	r.files = errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if full.Load() && op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			return syscall.ENOSPC
		}
		return nil
	}))
	a := r.account(20)
	r.start()
	r.awaitIdle()
	r.must(r.store.Sync())
	revs := map[int64]simnet.State{}
	for i := range 100 {
		full.Store(i >= 50)
		seq := a.WriteRandom(1).Emit()
		revs[seq] = a.State()
	}
	<-r.store.Failed()
	if err := r.store.Err(); !strings.Contains(err.Error(), "no space left on device") {
		t.Errorf("the failure is %q", err)
	}
	if err := <-r.done; err == nil {
		t.Error("Run returned no error")
	}
	r.cancel()
	r.files = disk.CrashClone(vfs.CrashCloneCfg{})
	r.wantDataUpToCursor(r.files, revs)
	r.start()
	r.awaitEqual(a)
	r.wantDownloads(a, 1)
}

func seeded(n int) *rand.Rand { return rand.New(rand.NewPCG(uint64(n), 0)) }
