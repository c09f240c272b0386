package mirror

import (
	"context"
	"errors"
	"time"

	"github.com/starmirror/starmirror/store"
)

// visitHost brings the repo's status and copy into line with its host.
func (j *job) visitHost(ctx context.Context) error {
	host := j.head.Host
	err := j.look(ctx)
	if inactive := new(InactiveError); errors.As(err, &inactive) {
		if err := j.confirmHost(ctx, host); err != nil {
			return err
		}
		err = j.change(func(w *worker, h *store.Head) error {
			word := wordOf(false, inactive.Status)
			j.heardGone = word == store.StatusDeleted || word == store.StatusMissing
			if word == store.StatusMissing && h.HostStatus == store.StatusDeleted {
				return nil // a host forgets an account that it has deleted
			}
			return w.setStatus(h, &h.HostStatus, word)
		})
	}
	if err == nil {
		j.need &^= hostNeeds
	}
	return err
}

// absorb takes over the requests that the next request to the host will satisfy.
func (j *job) absorb(*worker, *store.Head) error {
	j.need |= j.run.again & hostNeeds
	if j.run.again &^= hostNeeds; j.run.again&^(prompted|needIdentity) == 0 && !j.run.keyStale && j.workerOf(j.did).parked[j.did] == nil {
		j.run.again = 0
	}
	return nil
}

// look asks the host for its commit, and downloads the repo if that calls for it.
func (j *job) look(ctx context.Context) error {
	if err := j.change(j.absorb); err != nil {
		return err
	}
	if lacksCopy(&j.head) && !withheld(&j.head) {
		if seeded, err := j.fetch(ctx, nil); !seeded {
			return err
		}
	}
	before := j.head
	said, err := j.askHost(ctx)
	if err != nil {
		if downloadsUnanswered(&before, j.need, err) {
			_, err = j.fetch(ctx, nil)
		}
		return err
	}
	theirs := said.newest(&before, j.need)
	next, err := j.hear(ctx, &before, theirs)
	if err == nil && next == stepAwait {
		err = j.awaitStream(theirs)
	}
	if err == nil && (next == stepAwait || next == stepDownload) {
		_, err = j.fetch(ctx, &said)
	}
	return err
}

// hear stores what the host's answer shows: that the account is active, and perhaps that a repair is over.
func (j *job) hear(ctx context.Context, before *store.Head, theirs latest) (next step, err error) {
	if before.HostStatus != "" {
		if err := j.confirmHost(ctx, before.Host); err != nil {
			return next, err
		}
	}
	err = j.change(func(w *worker, h *store.Head) error {
		if err := w.confirmActive(h); err != nil {
			return err
		}
		if h.RelayStatus != "" && !j.askedRelay {
			j.need |= needRelay
		}
		if next = judgeLatest(before, h, theirs, j.need); next != stepAgree || j.run.again&needRepair != 0 {
			return nil
		}
		h.Invalid, h.Row.Inactive = "", false
		w.confirmCopy(h)
		return w.repaired(h, changes{})
	})
	return next, err
}

// A step is what follows from a host's word on its newest commit.
type step uint8

const (
	stepAgree    step = iota // our copy is the host's
	stepWithheld             // it is not, but the account is withdrawn
	stepAwait                // the stream may yet bring the host's commit
	stepDownload
)

// judgeLatest decides on a host's answer, given our head before the question and after it.
func judgeLatest(before, after *store.Head, theirs latest, need needs) step {
	switch {
	case !lacksCopy(after) && need&needDownload == 0 && agrees(before, after, theirs, need&needRepair == 0):
		return stepAgree
	case withheld(after):
		return stepWithheld
	case lacksCopy(after) || after.WasGone || need&(needRepair|needDownload) != 0:
		return stepDownload
	case theirs.rev <= before.Rev || announced(after, theirs):
		return stepDownload // no event will bring an older commit, or one that a #sync has announced
	}
	return stepAwait
}

// downloadsUnanswered reports whether to download although the host has not named
// its commit. A host may export repos and answer nothing else.
func downloadsUnanswered(h *store.Head, need needs, failure error) bool {
	wanted := need&(needRepair|needDownload) != 0 || h.Row.Rev > h.Rev || errors.Is(failure, ErrUnsupported)
	return wanted && isFault(failure) && !withheld(h)
}

func lacksCopy(h *store.Head) bool { return h.Slot == 0 || h.Corrupt }

// isFault tells a failed request from an answer and from a pause.
func isFault(err error) bool {
	return !errors.As(err, new(*InactiveError)) && !errors.As(err, new(*BusyError))
}

// agrees reports whether a sound copy is as good as the host's.
func agrees(before, after *store.Head, theirs latest, lenient bool) bool {
	switch {
	case theirs.cid.IsZero() && (theirs.rev == before.Rev || theirs.rev == after.Rev):
		// A rev alone cannot deny a fork that was announced.
		return after.Job.Commit.IsZero() || after.Job.Commit == after.CommitCID()
	case theirs.cid == before.CommitCID() || theirs.cid == after.CommitCID():
		return true
	case before.Rev < theirs.rev && theirs.rev < after.Rev:
		return true // the stream has passed it meanwhile
	}
	// A busy repo is always a little ahead. It is enough that what it was ahead by has come.
	waited := after.Job
	return lenient && !waited.Behind.IsZero() && after.Rev >= waited.Rev && theirs.rev > after.Rev && !announced(after, theirs)
}

func announced(h *store.Head, theirs latest) bool {
	return !h.Job.Commit.IsZero() && (theirs.cid.IsZero() || theirs.cid == h.Job.Commit)
}

// awaitStream puts the job off while the host's newer commit may still be on its way.
func (j *job) awaitStream(theirs latest) error {
	now, behind := time.Now(), j.head.Job.Behind
	if behind.IsZero() {
		behind = now
		err := j.change(func(w *worker, h *store.Head) error {
			h.Job.Behind, h.Job.Rev = now, theirs.rev
			w.batch.Save(h)
			return nil
		})
		if err != nil {
			return err
		}
	}
	if wait := streamWait(&j.cfg, j.need, behind, j.stream.position().Tip, now); wait > 0 {
		return notYet{now.Add(wait)}
	}
	return nil
}

// streamWait returns how much longer to wait for a commit that the host had at the
// time behind, when the stream has been seen up to tip. With 0, it is not coming.
func streamWait(cfg *Config, need needs, behind, tip, now time.Time) time.Duration {
	grace := 5 * cfg.Tick
	if need&patient != 0 {
		grace = min(max(cfg.AuditInterval/4, grace), 60*cfg.Tick)
	}
	short, waited := behind.Add(grace).Sub(tip), now.Sub(behind)
	if short <= 0 || waited > max(cfg.ReplayWindow, grace) {
		return 0
	}
	// While the stream is far behind or down, ask ever less often.
	return max(min(short, grace)+cfg.Tick, waited/4)
}

// confirmActive stores the host's word that the account is active.
func (w *worker) confirmActive(h *store.Head) error {
	if h.Unconfirmed || w.restore.Load().doubts(h) {
		w.markNow(h)
	}
	h.Confirmed, h.Unconfirmed = time.Now(), false
	w.batch.Save(h)
	return w.setStatus(h, &h.HostStatus, "")
}

// confirmCopy notes that the copy is the one that the account has now.
func (w *worker) confirmCopy(h *store.Head) {
	if h.WasGone && !h.Gone() {
		h.WasGone = false
		w.markNow(h)
		w.batch.Save(h)
	}
}

// askRelay renews the relay's word, if the job calls for that.
func (j *job) askRelay(ctx context.Context) error {
	if j.need&needRelay == 0 {
		return nil
	}
	j.askedRelay = true
	before := j.head
	said, err := j.cfg.Hosts.RepoStatus(ctx, j.cfg.Relay, j.did)
	if errors.As(err, new(*BusyError)) || err != nil && before.RelayStatus != "" && !errors.Is(err, ErrUnsupported) {
		return err
	}
	j.need &^= needRelay
	if err != nil {
		return nil // the next reconciliation asks again
	}
	return j.change(func(w *worker, h *store.Head) error {
		if h.AccountSeq != before.AccountSeq {
			return nil // the stream has said something newer
		}
		// A relay knows under half of all accounts, so not knowing one says nothing.
		h.OnRelay = said.Active || said.Status != store.StatusDeleted && said.Status != store.StatusMissing
		w.batch.Save(h)
		word, epoch := wordOf(said.Active, said.Status), w.stream.position().Epoch
		if !h.OnRelay {
			j.heardGone = j.heardGone || h.RelayStatus == store.StatusDeleted
			if h.RelayStatus == "" || h.AccountEpoch == epoch {
				return nil
			}
			// The word is an earlier relay's, which nobody could ever clear. The host decides.
			word, h.Unconfirmed = "", true
		}
		if h.AccountEpoch != epoch {
			h.AccountEpoch, h.AccountSeq = epoch, 0
		}
		if word == "" && h.RelayStatus != "" {
			j.need |= needLook // it passed on no commits meanwhile
		}
		return w.setStatus(h, &h.RelayStatus, word)
	})
}
