package cluster_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/objstore"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

func TestPacksFollowTheirRepos(t *testing.T) {
	zstd := testenv.Program(t, "zstd")
	w := newWorld(t)
	large := w.net.NewAccount(simnet.AccountConfig{Records: 6000})
	accounts := append(w.accounts(3), large, w.net.NewAccount(simnet.AccountConfig{Web: true}))
	n := w.node(4 * tick).start()
	for _, damage := range []func(string) error{
		func(string) error { return nil },
		os.Remove,
		func(path string) error { return os.Truncate(path, 5000) },
		flipByte,
	} {
		n.awaitPacks(accounts...)
		must(t, damage(n.path(large)))
		for _, a := range accounts {
			a.WriteRandom(2).Emit()
		}
	}
	n.awaitPacks(accounts...)

	got, err := exec.Command(zstd, "-dc", n.path(large)).Output()
	must(t, err)
	r, err := star.Open(bytes.NewReader(large.CAR()), star.Options{})
	must(t, err)
	defer r.Close()
	var want bytes.Buffer
	if must(t, star.Convert(&want, r, star.FormatStarLite, star.Options{})); !bytes.Equal(got, want.Bytes()) {
		t.Error("zstd -d does not give the STAR-lite of the host's export")
	}
}

func flipByte(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	data[len(data)/2] ^= 1
	return os.WriteFile(path, data, 0o666)
}

func TestAuditMendsADamagedPack(t *testing.T) {
	w := newWorld(t)
	a := w.net.NewAccount(simnet.AccountConfig{Records: 500})
	n := w.node(never).start()
	n.awaitPacks(a)
	n.await("an empty queue", func() bool { return n.head(a).Unarchived.IsZero() })
	must(t, flipByte(n.path(a)))
	if finding, err := n.mirror.Audit(t.Context(), a.DID()); finding == "" || err != nil {
		t.Fatalf("the audit found %q, with %v", finding, err)
	}
	n.awaitPacks(a)
}

func TestEveryWithdrawalRemovesThePack(t *testing.T) {
	w := newWorld(t)
	accounts := w.accounts(5)
	n := w.node(never).start()
	n.awaitPacks(accounts...)
	accounts[0].Deactivate().Emit()
	accounts[1].Delete().Emit()
	w.net.Relay().Takedown(accounts[2]).Emit()
	must(t, errors.Join(n.mirror.Block(accounts[3].DID()), n.mirror.Remove(accounts[4].DID())))
	for _, a := range accounts {
		n.awaitGone(n.path(a))
	}
	accounts[0].Reactivate().Emit()
	accounts[1].Reactivate().Emit()
	w.net.Relay().Restore(accounts[2]).Emit()
	must(t, errors.Join(n.mirror.Unblock(accounts[3].DID()), n.mirror.Add(accounts[4].DID())))
	n.awaitPacks(accounts...)
}

func TestWithdrawalPassesStuckWritesAndABacklog(t *testing.T) {
	w := newWorld(t)
	idle := w.accounts(2)
	n := w.node(4 * tick).start()
	n.awaitPacks(idle...)
	g := newGate()
	n.faults.beforePut(g.wait)
	writing := idle[1]
	writing.WriteRandom(1).Emit()
	n.await("a put", func() bool { return g.held.Load() == 1 })
	// More than the archiver reads at once, and at the front of the queue, where a confirmed import goes.
	for _, a := range w.net.NewAccounts(330, simnet.AccountConfig{}) {
		_, _, err := n.mirror.Import(t.Context(), bytes.NewReader(a.CAR()))
		must(t, err)
	}
	n.awaitIdle()
	for _, a := range idle {
		a.Takedown().Emit()
		n.awaitGone(n.path(a))
	}
	if g.held.Load() == 0 {
		t.Error("no write was stuck")
	}
}

func TestAPutThatEndsLateDoesNotBringBackAnAccount(t *testing.T) {
	w := newWorld(t)
	a := w.accounts(1)[0]
	n := w.bucketNode(4*tick, 0, 1).start()
	n.awaitPacks(a)
	n.faults.beforePut(func(ctx context.Context, _ string) error {
		a.Deactivate().Emit()
		<-ctx.Done()
		return ctx.Err()
	})
	// The server ends the put only after the deletion.
	n.faults.afterDelete.Store(new(hook(func(ctx context.Context, did string) error {
		n.faults.afterDelete.Store(nil)
		return n.faults.Store.Put(ctx, archive.FileName(did), objstore.PutOptions{}, func(io.Writer) error { return nil })
	})))
	a.WriteRandom(1).Emit()
	n.await("two deletions", func() bool { return n.metric("deletes_total") >= 2 && n.head(a).Unarchived.IsZero() })
	if exists(n.path(a)) {
		t.Error("the pack is back")
	}
}

func TestOutageDelaysAndAWithdrawalSurvivesIt(t *testing.T) {
	w := newWorld(t)
	accounts := w.accounts(6)
	gone, live := accounts[0], accounts[1:]
	n := w.node(4 * tick)
	n.start().awaitPacks(accounts...)
	local := n.path(gone)
	n.stop()
	n.settings.ArchiveURL.Bucket = "bucket"
	n.start().awaitPacks(accounts...)

	n.faults.down.Store(true)
	gone.Deactivate().Emit()
	for _, a := range live {
		a.WriteRandom(1).Emit()
	}
	n.awaitExact(live...)
	n.awaitGone(local)
	n.await("the metrics", func() bool { return n.metric("failing") == 3 && n.metric("lag_seconds") > 0 })
	n.stop()
	n.start()
	n.await("a failure", func() bool { return n.metric("errors_total") > 0 })
	if !exists(n.path(gone)) {
		t.Fatal("the outage did not hold")
	}
	n.faults.down.Store(false)
	n.awaitGone(n.path(gone))
	n.awaitPacks(live...)
	n.await("the end of the outage", func() bool { return n.metric("failing") == 0 })
}

func TestOneFailingPackHoldsUpNoOther(t *testing.T) {
	w := newWorld(t)
	accounts := w.accounts(8)
	n := w.node(4 * tick)
	n.faults.beforePut(func(_ context.Context, did string) error {
		if did == accounts[0].DID() {
			return errDown
		}
		return nil
	})
	n.start().await("failures", func() bool { return n.metric("errors_total") > 4 })
	accounts[1].WriteRandom(1).Emit()
	n.awaitPacks(accounts[1:]...)
}

func TestCorruptRecordsNeverReachAPack(t *testing.T) {
	w := newWorld(t)
	a := w.accounts(1)[0]
	n := w.node(never).start()
	n.awaitPacks(a)
	n.awaitIdle()
	n.await("an empty queue", func() bool { return n.head(a).Unarchived.IsZero() })
	repair := a.Host().Gate(a.DID(), simnet.BeforeSnapshot)

	view, err := n.store.View(a.DID())
	must(t, err)
	repo, err := view.Repo()
	must(t, errors.Join(err, view.Close()))
	batch := n.store.NewBatch()
	h, err := batch.Head(a.DID())
	must(t, err)
	must(t, batch.Apply(h, repo.Header.Commit, []store.Write{{Path: []byte("a.b.c/stray"), Record: simnet.PostRecord("x")}}, 1<<20))
	must(t, errors.Join(batch.Commit(), n.mirror.MarkUnarchived(a.DID())))

	n.await("the report", func() bool { return n.head(a).Corrupt })
	n.await("a postponement", func() bool { return n.head(a).ArchiveDue.After(n.head(a).Unarchived) })
	must(t, comparePack(n.path(a), a))
	a.WriteRandom(1).Emit()
	repair.Release()
	n.awaitPacks(a)
}

func TestArchivesOffAndOnAgain(t *testing.T) {
	w := newWorld(t)
	accounts := w.accounts(2)
	n := w.node(never).start()
	n.awaitPacks(accounts...)
	n.stop()
	n.settings.ArchiveInterval = 0
	n.start()
	accounts = append(accounts, w.accounts(1)...)
	accounts[2].Announce().Emit()
	accounts[1].WriteRandom(1).Emit()
	accounts[0].Deactivate().Emit()
	n.awaitGone(n.path(accounts[0]))
	accounts[0].Reactivate().Emit()
	n.awaitExact(accounts...)
	n.await("an empty queue", func() bool { return n.mirror.Stats().Repos.Unarchived == 0 })
	if n.metric("writes_total") != 0 {
		t.Error("wrote a pack")
	}
	n.stop()
	n.settings.ArchiveInterval = never
	n.start().awaitPacks(accounts...)
}

func TestABackupInAnotherFolderWritesEveryPack(t *testing.T) {
	w := newWorld(t)
	accounts := w.accounts(3)
	n, second := w.node(never).start(), w.node(never)
	n.awaitPacks(accounts...)
	must(t, n.store.Backup(filepath.Join(second.settings.Data, "store")))
	unfinished := filepath.Join(second.settings.Data, "archives", ".tmp", "left-by-a-crash")
	must(t, errors.Join(os.MkdirAll(filepath.Dir(unfinished), 0o777), os.WriteFile(unfinished, nil, 0o666)))
	second.settings.ArchiveInterval = 4 * tick
	second.start().awaitPacks(accounts...)
	if exists(unfinished) {
		t.Error("an unfinished pack is left")
	}
	w.downloadedOnce(accounts...)
}

func TestAnUnlistedRepoLosesItsPack(t *testing.T) {
	w := newWorld(t)
	accounts := w.accounts(2)
	n := w.node(never)
	n.settings.All, n.settings.Repos = false, []string{accounts[0].DID(), accounts[1].DID()}
	n.start().awaitPacks(accounts...)
	n.stop()
	n.settings.Repos = n.settings.Repos[1:]
	n.start().awaitGone(n.path(accounts[0]))
	n.awaitPacks(accounts[1])
}

func TestResizeWithoutABucket(t *testing.T) {
	w := newWorld(t)
	accounts := w.accounts(10)
	n := w.node(never).start()
	n.awaitPacks(accounts...)
	n.resize(0, 2).awaitExact(accounts...)
	for _, a := range accounts {
		if exists(n.path(a)) != n.owns(a) {
			t.Errorf("%s: owned is %t, and its file says otherwise", a.DID(), n.owns(a))
		}
	}
	n.resize(0, 1).awaitPacks(accounts...)
}
