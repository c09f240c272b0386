package cluster_test

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/kept"
	"github.com/starmirror/starmirror/internal/simnet"
)

func (n *node) keptCopies(a *simnet.Account) []kept.Copy {
	copies, err := kept.List(filepath.Join(n.settings.Data, "kept"), a.DID())
	must(n, err)
	return copies
}

// inTransit counts the files in the bucket's folder for handovers.
func (w *world) inTransit() (files int) {
	_ = filepath.WalkDir(filepath.Join(w.bucket, "archives", "handover"), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files++
		}
		return nil
	})
	return files
}

// withdrawals are accounts with copies that have no pack.
type withdrawals struct{ deactivated, deleted, blocked, rolledBack *simnet.Account }

func (n *node) withdraw(accounts []*simnet.Account) withdrawals {
	s := withdrawals{accounts[0], accounts[1], accounts[2], accounts[3]}
	s.rolledBack.WriteRandom(3).Emit()
	n.awaitExact(s.rolledBack)
	s.rolledBack.Rollback(1).Emit()
	s.deactivated.Deactivate().Emit()
	s.deleted.Delete().Emit()
	must(n, n.mirror.Block(s.blocked.DID()))
	n.awaitPacks(s.rolledBack)
	n.await("a kept copy", func() bool { return len(n.keptCopies(s.rolledBack)) == 1 })
	for _, a := range accounts[:3] {
		n.awaitGone(n.path(a))
	}
	n.awaitIdle()
	// Or a new owner would replay the rollback, and keep the copy anew.
	n.await("an empty queue", func() bool { return n.mirror.Stats().Repos.Unarchived == 0 })
	return s
}

func TestHandoverCarriesHiddenAndKeptCopies(t *testing.T) {
	for name, order := range map[string]struct {
		from int // shards
		move func(nodes []*node) (heir *node)
	}{
		"old owner first": {1, func(nodes []*node) *node {
			old := nodes[0].resize(0, 2)
			old.await("the copies in the bucket", func() bool { return old.inTransit() == 4 })
			return old.bucketNode(time.Second, 1, 2).start()
		}},
		"new owner first": {1, func(nodes []*node) *node {
			heir := nodes[0].bucketNode(time.Second, 1, 2).start()
			heir.awaitCheckpoint()
			nodes[0].resize(0, 2)
			return heir
		}},
		"old owner is down meanwhile": {1, func(nodes []*node) *node {
			nodes[0].kill()
			heir := nodes[0].bucketNode(time.Second, 1, 2).start()
			heir.awaitCheckpoint()
			nodes[0].resize(0, 2)
			return heir
		}},
		"last shard goes first": {2, func(nodes []*node) *node {
			nodes[1].stop()
			return nodes[0].resize(0, 1)
		}},
		"last shard goes later": {2, func(nodes []*node) *node {
			nodes[0].resize(0, 1).awaitCheckpoint()
			nodes[1].stop()
			return nodes[0]
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			accounts, moved := w.moving(4, 2)
			nodes := w.cluster(10*tick, order.from, accounts)
			old := nodes[order.from-1]
			s := old.withdraw(moved)
			old.awaitCheckpoint()
			goneSince, keptCopy := old.head(s.deleted).GoneSince, old.keptCopies(s.rolledBack)[0]
			commits := map[*simnet.Account]string{}
			for _, a := range moved[:3] {
				commits[a] = old.head(a).CommitCID().String()
			}

			heir := order.move(nodes)
			defer heir.neverServes(s.deleted, s.blocked)()
			for a, commit := range commits {
				heir.await("a hidden copy", func() bool { return heir.head(a).Slot != 0 && heir.head(a).CommitCID().String() == commit })
			}
			heir.await("the kept copy", func() bool { return len(heir.keptCopies(s.rolledBack)) == 1 && w.inTransit() == 0 })
			if got := heir.keptCopies(s.rolledBack)[0]; got.Name() != keptCopy.Name() || got.Size != keptCopy.Size {
				t.Errorf("the kept copy %+v became %+v", keptCopy, got)
			}
			if got := heir.head(s.deleted).GoneSince; goneSince.IsZero() || !got.Equal(goneSince) {
				t.Errorf("the clock went from %v to %v", goneSince, got)
			}
			for a := range commits {
				if heir.served(a) || exists(heir.path(a)) || len(heir.keptCopies(a)) > 0 {
					t.Errorf("%s is served, or has a pack or a kept copy", a.DID())
				}
			}
			if order.from == 1 {
				old.awaitExact(moved...)
				if len(old.keptCopies(s.rolledBack)) > 0 {
					t.Error("the old owner still has the kept copy")
				}
			}
			s.deactivated.Reactivate().Emit()
			heir.awaitExact(s.deactivated)
			heir.awaitPacks(s.deactivated)
			w.downloadedOnce(s.deactivated, s.deleted)
		})
	}
}

func TestCopiesInTransitAreNoArchivesAndGoWithTheirAccount(t *testing.T) {
	w := newWorld(t)
	accounts, moved := w.moving(4, 2)
	n := w.cluster(10*tick, 2, accounts)[1]
	s := n.withdraw(moved)
	n.stop()
	if w.inTransit() != 4 {
		t.Fatalf("the bucket has %d copies", w.inTransit())
	}
	must(t, archive.NewPacks(n.faults).List(t.Context(), func(did string, _ time.Time) error {
		if !exists(filepath.Join(w.bucket, "archives", archive.FileName(did))) {
			t.Errorf("%s is listed, and has no pack", did)
		}
		return nil
	}))

	n.faults.down.Store(true)
	n.start()
	must(t, n.mirror.Remove(s.rolledBack.DID()))
	must(t, n.mirror.Remove(s.deactivated.DID()))
	n.faults.down.Store(false)
	n.await("an empty folder", func() bool { return w.inTransit() == 0 })
	if n.head(s.deactivated).Slot != 0 || len(n.keptCopies(s.deactivated))+len(n.keptCopies(s.rolledBack)) > 0 {
		t.Error("a removed account came back")
	}
}

func TestACopyThatNeverHadAPackReachesTheNewOwner(t *testing.T) {
	w := newWorld(t)
	accounts, moved := w.moving(2, 2)
	lost, old := moved[0], w.bucketNode(10*tick, 0, 1)
	old.faults.beforePut(func(_ context.Context, did string) error {
		if did == lost.DID() {
			return errDown
		}
		return nil
	})
	old.start().awaitExact(accounts...)
	old.kill()
	lost.Deactivate().Emit()
	heir := w.bucketNode(10*tick, 1, 2).start()
	heir.awaitExact(moved[1])
	heir.awaitCheckpoint()

	defer heir.neverServes(lost)()
	old.resize(0, 2)
	heir.await("the copy", func() bool { return heir.head(lost).Slot != 0 && w.inTransit() == 0 })
	if exists(heir.path(lost)) {
		t.Error("the account has a pack")
	}
}

func TestWithoutABucketHiddenCopiesAreKeptForTheirTime(t *testing.T) {
	w := newWorld(t)
	accounts, moved := w.moving(4, 2)
	n := w.node(4 * tick).start()
	n.awaitPacks(accounts...)
	s := n.withdraw(moved)
	eraseAt := n.mirror.EraseAt(n.head(s.deleted))
	n.resize(0, 2).awaitExact(moved...)
	for _, a := range moved {
		if len(n.keptCopies(a)) != 1 {
			t.Fatalf("%s has the kept copies %+v", a.DID(), n.keptCopies(a))
		}
	}
	must(t, comparePack(n.keptCopies(s.blocked)[0].Path, s.blocked))
	c := n.keptCopies(s.deleted)[0]
	if ends := c.Time.Add(n.settings.EraseMissingAfter - c.Early); ends.Sub(eraseAt).Abs() > time.Second {
		t.Errorf("the copy of a deleted account lasts until %v, not %v", ends, eraseAt)
	}
}

func TestRestoreLoadsThePackOfADeletedAccount(t *testing.T) {
	w := newWorld(t)
	accounts := w.accounts(2)
	n, deleted := seeded(w, never, accounts).start(), accounts[1]
	pack, err := os.ReadFile(n.path(deleted))
	must(t, err)
	deleted.Delete().Emit()
	n.awaitGone(n.path(deleted))
	n.awaitIdle()
	before := n.head(deleted)
	n.stop()
	must(t, os.WriteFile(n.path(deleted), pack, 0o666)) // as if its deletion had failed

	defer n.wipe().start().neverServes(deleted)()
	n.awaitGone(n.path(deleted))
	if h := n.head(deleted); h.Slot == 0 || h.CommitCID() != before.CommitCID() || !h.GoneSince.Equal(before.GoneSince) {
		t.Errorf("restored %+v", h)
	}
}
