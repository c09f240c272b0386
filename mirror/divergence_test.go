package mirror_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/store"
)

func TestARepairRemovesWhatTheExportLacksAndLogsWhatItChanged(t *testing.T) {
	r, a := synced(t, 30)
	a.Write(post("gone", "1"), post("edited", "2")).Emit()
	r.awaitEqual(a)
	local := a.State()
	a.Write(unpost("gone"), post("edited", "3"))
	a.Write(post("new", "4")).Emit()
	r.awaitEqual(a)

	d, remote := r.wantRepaired(a, mirror.Gap)[0], a.State()
	if d.Local != (store.State{Rev: local.Rev, Root: local.Root}) || d.Remote != (store.State{Rev: remote.Rev, Root: remote.Root}) {
		t.Errorf("logged %+v and %+v, want %+v and %+v", d.Local, d.Remote, local, remote)
	}
	want := []string{"app.bsky.feed.post/edited", "app.bsky.feed.post/gone", "app.bsky.feed.post/new"}
	if d.Created != 1 || d.Updated != 1 || d.Deleted != 1 || !slices.Equal(d.Paths, want) {
		t.Errorf("logged %+v, want one of each and %v", d, want)
	}
	r.wantDownloads(a, 2)
}

func TestTheLogKeepsAHundredPathsUntilTheAccountIsErased(t *testing.T) {
	r, a := synced(t, 0)
	var ops []simnet.Op
	for i := range 150 {
		ops = append(ops, post(fmt.Sprint(i), "text"))
	}
	a.Write(ops...)
	a.Sync().Emit()
	if d := r.wantRepaired(a, mirror.Gap)[0]; d.Created != 150 || len(d.Paths) != 100 {
		t.Errorf("logged %d creations and %d paths, want 150 and 100", d.Created, len(d.Paths))
	}
	r.must(r.m.Remove(a.DID()))
	if d := r.wantRepaired(a, mirror.Gap)[0]; d.Created != 150 || len(d.Paths) != 0 {
		t.Errorf("after the erasure the log has %+v", d)
	}
}

func TestRollbacksAndForksAreFollowed(t *testing.T) {
	changes := map[string]func(*simnet.Account) simnet.Event{
		mirror.Rollback: func(a *simnet.Account) simnet.Event { return a.Rollback(2) },
		mirror.Fork:     (*simnet.Account).Fork,
	}
	for kind, change := range changes {
		for _, announced := range []bool{true, false} {
			t.Run(fmt.Sprint(kind, announced), func(t *testing.T) {
				r, a := synced(t, 10)
				for range 3 {
					a.WriteRandom(1).Emit()
				}
				r.awaitEqual(a)
				if event := change(a); announced {
					event.Emit()
				} else {
					r.must(r.m.Reconcile())
				}
				r.awaitEqual(a)
				r.wantRepaired(a, kind)
				a.WriteRandom(1).Emit()
				r.awaitEqual(a)
				r.wantDownloads(a, 2)
			})
		}
	}
}

func TestCommitsThatWaitedForARolledBackDownloadAreUndoneByTheirSync(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a := r.account(10)
	gate := a.Host().Gate(a.DID(), simnet.BeforeSnapshot)
	r.start()
	r.awaitGate(gate)
	a.WriteRandom(1).Emit()
	a.WriteRandom(1).Emit()
	a.Rollback(2).Emit()
	r.awaitCursor()
	gate.Release()
	r.awaitIdle()
	r.must(r.equal(a))
}

func TestAStaleExportIsNoRollback(t *testing.T) {
	r, a := synced(t, 10)
	a.WriteRandom(1).Emit()
	r.awaitEqual(a)
	mend := a.Host().Inject(simnet.Fault{Kind: simnet.StaleExport})
	r.must(r.m.Resync(a.DID()))
	r.await("a failed attempt", func() bool { return r.head(a).Job.Attempts > 0 })
	r.must(r.equal(a))
	mend()
	r.wantRepaired(a)
}

func TestTheReconciliationFindsWhatNoEventShowed(t *testing.T) {
	for _, scope := range []string{"a list", "all of a few", "all of many"} {
		t.Run(scope, func(t *testing.T) {
			r := newRig(t, simnet.Config{})
			accounts := r.net.NewAccounts(7, simnet.AccountConfig{Records: 5})
			r.cfg.All, r.cfg.AuditInterval = scope != "a list", 25*tick
			for _, a := range accounts {
				r.cfg.Repos = append(r.cfg.Repos, a.DID())
			}
			stale, deleted, suspended, takendown, back, moved, quiet := accounts[0], accounts[1], accounts[2], accounts[3], accounts[4], accounts[5], accounts[6]
			if r.open(); scope == "all of many" {
				r.m.TreatAsMany()
			}
			r.run()
			r.awaitEqual(accounts...)
			back.Deactivate().Emit()
			r.awaitStatus(back, "deactivated")
			rounds := r.m.Stats().Reconciliations
			r.await("a whole round", func() bool { return r.m.Stats().Reconciliations > rounds+1 })

			stale.WriteRandom(1)
			deleted.Delete()
			suspended.Suspend()
			r.relay.Takedown(takendown)
			back.Reactivate()
			moved.Migrate(r.otherHost(moved), simnet.LeaveDeactivated)
			moved.WriteRandom(1)

			r.awaitEqual(stale, back, moved, quiet)
			r.awaitStatus(deleted, "missing")
			r.awaitStatus(suspended, "suspended")
			r.awaitStatus(takendown, "takendown")
			if log := r.divergences(stale); len(log) != 1 || log[0].Kind != mirror.Stale {
				t.Errorf("the log has %+v, want one stale", log)
			}
			if r.head(deleted).Slot == 0 {
				t.Error("the missing account has lost its copy")
			}
			r.wantDownloads(quiet, 1)
			r.wantDownloads(back, 1)
		})
	}
}

func (r *rig) otherHost(a *simnet.Account) *simnet.Host {
	hosts := r.net.Hosts()
	return hosts[(slices.Index(hosts, a.Host())+1)%len(hosts)]
}

func TestACommitOnItsWayIsNoDivergence(t *testing.T) {
	r, a := synced(t, 10)
	r.relay.Down()
	r.await("the loss of the stream", func() bool { return !r.m.Stats().Stream.Connected })
	a.WriteRandom(1).Emit()
	_, err := r.m.Audit(t.Context(), a.DID())
	r.must(err)
	r.await("repeated looks", func() bool { return r.net.Requests(simnet.GetLatestCommit, a.DID()) >= 4 })
	r.relay.Up()
	r.awaitEqual(a)
	r.wantRepaired(a)
	r.wantDownloads(a, 1)
}

// damage changes a stored record behind the mirror's back.
func (r *rig) damage(a *simnet.Account) {
	b := r.store.NewBatch()
	h, err := b.Head(a.DID())
	r.must(err)
	c, err := commit.Parse(h.Commit)
	r.must(err)
	r.must(b.Apply(h, &c, []store.Write{{Path: []byte("app.bsky.actor.profile/self"), Record: simnet.PostRecord("rot")}}, 1<<30))
	r.must(b.Commit())
}

func TestTheAuditFindsAChangedRecord(t *testing.T) {
	r, a := synced(t, 20)
	r.stop()
	r.cfg.AuditInterval = 10 * tick
	r.open()
	r.damage(a)
	gate := a.Host().Gate(a.DID(), simnet.BeforeSnapshot)
	r.run()
	r.awaitGate(gate)
	if s := r.standing(a); s.Waiting == "" {
		t.Errorf("the damaged repo is %+v", s)
	}
	gate.Release()
	r.awaitEqual(a)
	if log := r.divergences(a); len(log) != 1 || log[0].Kind != mirror.Corrupt || !log[0].Repaired || log[0].Updated != 1 {
		t.Errorf("the log has %+v, want one corrupt with one update", log)
	}
}

// onePack holds the same file for every DID.
type onePack struct{ file atomic.Pointer[[]byte] }

func (p *onePack) Open(context.Context, string) (io.ReadCloser, error) {
	return io.NopCloser(bytes.NewReader(*p.file.Load())), nil
}

func (p *onePack) Commit(context.Context, string) (mst.CID, error) { return mst.CID{}, fs.ErrNotExist }

func TestACorruptRepoWhoseHostIsGoneIsRestoredFromItsPack(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a, packs := r.account(20), new(onePack)
	file := a.CAR()
	packs.file.Store(&file)
	r.cfg.Packs = packs
	r.start()
	r.awaitIdle()
	a.Host().Down()
	r.damage(a)
	if finding, err := r.m.Audit(t.Context(), a.DID()); finding == "" || err != nil {
		t.Fatalf("the audit found %q, %v", finding, err)
	}
	r.awaitEqual(a)
}
