package mirror

import (
	"errors"
	"time"

	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/store"
)

// receive takes the next event of the stream. Its errors are the store's.
func (w *worker) receive(it item) error {
	h, err := w.batch.Head(it.DID)
	if err != nil {
		return err
	}
	switch {
	case it.Kind == consumer.KindAccount:
		return w.account(h, it.Event)
	case !w.wants(h):
		w.count(it, skipped)
	case it.Kind == consumer.KindIdentity:
		w.identity(h)
	case w.restore.Load().awaitsReplay(h):
		w.count(it, skipped)
	case w.parked[it.DID] != nil:
		w.park(h, it)
	default:
		return w.apply(h, it)
	}
	return nil
}

// identity drops the key. The look-up starts now, so that the next commit seldom waits for it.
func (w *worker) identity(h *store.Head) {
	h.KeyStale = true
	if run := w.running[h.DID]; run != nil {
		run.keyStale = true
	}
	w.batch.Save(h)
	need := needIdentity | prompted
	if h.Slot == 0 || h.HostStatus != "" {
		need |= needLook
	}
	w.request(h, need, routine)
}

// apply handles a #commit or #sync whose turn has come.
func (w *worker) apply(h *store.Head, it item) error {
	if (h.RelayStatus != "" || h.HostStatus != "") && (it.Rev > h.Rev || it.Kind == consumer.KindSync) {
		// A sign of life: the word that it is active again may have been lost.
		w.request(h, promptedLook|needRelay, urgent)
	}
	if h.Slot == 0 {
		if it.Rev > h.Job.Rev {
			h.Job.Rev = it.Rev
			w.batch.Save(h)
		}
		w.count(it, deferred)
		w.request(h, promptedLook, routine)
		return nil
	}

	judge := w.verifier.judgeCommit
	if it.Kind == consumer.KindSync {
		judge = w.verifier.judgeSync
	}
	verdict, reason := judge(h, it.Event, time.Now())
	switch verdict {
	case verdictOld:
		w.count(it, ignored)
		return nil
	case verdictApply:
		return w.write(h, it, applied)
	case verdictForward:
		return w.verifyForward(h, it)
	case verdictBadSignature:
		if w.awaitKey(h, it) {
			return nil
		}
	}
	return w.refuse(h, it, verdict, reason)
}

// write stores the commit that the verifier holds.
func (w *worker) write(h *store.Head, it item, result outcome) (err error) {
	v := &w.verifier
	expanded := 0
	for _, write := range v.writes {
		expanded += len(write.Record)
	}
	if expanded > maxCommitBytes || it.keepFailed {
		w.leaveToDownload(h, it)
		return nil
	}
	peak, wasKept := w.peak(h), it.keptRoot == h.Root
	if !wasKept && w.deletesMost(h, v.writes) {
		if h, err = w.flush(h); err == nil {
			w.parkForward(h, it, forwardTask{keep: h.Root})
		}
		return err
	}
	if w.batch.Size() > maxBatchBytes || w.batch.MustCommitBefore(h.DID, v.writes) {
		if h, err = w.flush(h); err != nil {
			return err
		}
	}
	switch err := w.batch.Apply(h, &v.commit, v.writes, w.cfg.MaxRepoSize); {
	case errors.Is(err, store.ErrFull):
		h.Invalid = w.tooLarge().Error()
		return w.refuse(h, it, verdictInvalid, w.tooLarge())
	case store.IsDamage(err):
		w.count(it, refused)
		return w.corrupt(h, err)
	case err != nil:
		return err
	}
	h.Invalid, h.OnRelay, h.RelayNotice = "", true, ""
	notePeak(h, peak, wasKept)
	w.count(it, result)
	w.markChanged(h)
	return nil
}

// refuse leaves the repo as it is, and has its host asked for the truth.
func (w *worker) refuse(h *store.Head, it item, verdict verdict, reason error) error {
	w.count(it, refused)
	c := &w.verifier.commit
	need, kind := promptedLook, Invalid
	switch verdict {
	case verdictGap:
		need, kind = need|needRepair, Gap
		if it.Since != "" && it.Since <= h.Rev {
			need |= forked
		}
	case verdictInvalid:
		need |= needRepair
	}
	w.request(h, need, urgent)
	if it.Kind == consumer.KindSync && verdict == verdictUnsigned {
		// Hosts announce a rollback this way. If the host has this very commit, none is on its way.
		if c.Block != nil {
			h.Job.Commit = c.CID()
			w.batch.Save(h)
		}
		return nil
	}
	return w.diverged(h, kind, reason.Error(), stateOf(c))
}

func (w *worker) count(it item, result outcome) {
	if it.Kind == consumer.KindCommit {
		w.counts.commits[result].Add(1)
	}
}
