package mirror_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/store"
)

// awaitSkip waits for a retry that made no download.
func (r *rig) awaitSkip(a *simnet.Account, downloads int) {
	r.Helper()
	r.await("a retry without a download", func() bool {
		return r.net.Requests(simnet.GetRepo, a.DID()) >= downloads && strings.Contains(r.head(a).Job.Error, "has not changed")
	})
	r.wantDownloads(a, downloads)
}

// tooLarge returns a running rig that has refused an account's repo twice, and then left it alone.
func tooLarge(t *testing.T) (*rig, *simnet.Account) {
	r := newRig(t, simnet.Config{})
	r.cfg.MaxRepoSize = 10_000
	a := r.account(1)
	a.Write(simnet.Put("app.bsky.feed.post/big", simnet.SizedRecord(20_000)))
	r.start()
	r.awaitSkip(a, 2)
	return r, a
}

func TestARepoOverTheCapIsDownloadedAgainOnlyForAReason(t *testing.T) {
	t.Run("a new commit", func(t *testing.T) {
		r, a := tooLarge(t)
		a.Write(unpost("big"))
		r.awaitEqual(a)
	})
	t.Run("a raised cap", func(t *testing.T) {
		r, a := tooLarge(t)
		r.stop()
		r.cfg.MaxRepoSize = 0
		r.start()
		r.awaitEqual(a)
	})
	for _, resyncs := range []int{1, 2} {
		t.Run(fmt.Sprint(resyncs, " resyncs"), func(t *testing.T) {
			r, a := tooLarge(t)
			gate := r.heldResync(a)
			if resyncs == 2 {
				r.must(r.m.Resync(a.DID()))
			}
			attempts := r.head(a).Job.Attempts
			gate.Release()
			r.await("the refusals", func() bool { return r.head(a).Job.Attempts >= attempts+resyncs })
			r.awaitSkip(a, 2+resyncs)
		})
	}
}

func TestAnExportThatLongFailedIsLeftUntilTheKeyChanges(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a := r.account(5)
	a.RotateKeyOnly()
	r.cfg.All = false
	r.open()
	r.must(r.m.Add(a.DID()))
	r.editHead(a, func(_ *store.Batch, h *store.Head) { h.Invalid, h.Job.Attempts = "the signature is bad", 14 })
	r.run()
	r.await("the refusal", func() bool { return r.head(a).Job.Attempts > 14 })
	a.Identity().Emit()
	r.awaitSkip(a, 1)
	a.RotateKeyOnly().Emit()
	r.await("another download", func() bool { return r.net.Requests(simnet.GetRepo, a.DID()) == 2 })
}
