package mirror

import (
	"context"
	"errors"
	"time"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/store"
)

// A latest is a host's unsigned word on its newest commit.
type latest struct {
	cid mst.CID
	rev string
}

// visitHost brings the repo's status and copy into line with its host.
func (j *job) visitHost(ctx context.Context) error {
	host := j.head.Host
	err := j.look(ctx)
	if inactive := new(InactiveError); errors.As(err, &inactive) {
		if err := j.confirmHost(ctx, host); err != nil {
			return err
		}
		err = j.change(func(w *worker, h *store.Head) error {
			return w.setStatus(h, &h.HostStatus, wordOf(false, inactive.Status))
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

func (j *job) look(ctx context.Context) error {
	if err := j.change(j.absorb); err != nil {
		return err
	}
	if j.lacksCopy() && !withheld(&j.head) {
		if seeded, err := j.fetch(ctx, nil); !seeded {
			return err
		}
	}
	before := j.head
	theirs, err := j.askLatest(ctx)
	if err != nil {
		if j.need&(needRepair|needDownload) == 0 || !isFault(err) || withheld(&before) {
			return err
		}
		_, err := j.fetch(ctx, nil) // a host may export repos and answer nothing else
		return err
	}
	if before.HostStatus != "" {
		if err := j.confirmHost(ctx, before.Host); err != nil {
			return err
		}
	}
	inStep := false
	err = j.change(func(w *worker, h *store.Head) error {
		if err := w.confirmActive(h); err != nil {
			return err
		}
		inStep = !h.Corrupt && j.need&needDownload == 0 && agrees(&before, h, theirs, j.need&needRepair == 0)
		if !inStep || j.run.again&needRepair != 0 {
			return nil
		}
		h.Invalid = ""
		return w.repaired(h, changes{})
	})
	if err != nil {
		return err
	}
	if j.head.RelayStatus != "" && !j.askedRelay {
		j.need |= needRelay
	}
	if inStep || withheld(&j.head) {
		return nil
	}
	if err := j.awaitStream(&before, theirs); err != nil {
		return err
	}
	_, err = j.fetch(ctx, &theirs)
	return err
}

func (j *job) lacksCopy() bool { return j.head.Slot == 0 || j.head.Corrupt }

// isFault tells a failed request from an answer and from a pause.
func isFault(err error) bool {
	return !errors.As(err, new(*InactiveError)) && !errors.As(err, new(*BusyError))
}

func (j *job) askLatest(ctx context.Context) (theirs latest, err error) {
	j.counts.looks.Add(1)
	theirs.cid, theirs.rev, err = j.cfg.Hosts.LatestCommit(ctx, j.head.Host, j.did)
	if err != nil && isFault(err) {
		// A status that has no error name shows only here.
		if said, statusErr := j.cfg.Hosts.RepoStatus(ctx, j.head.Host, j.did); statusErr == nil && !said.Active {
			err = &InactiveError{said.Status}
		}
	}
	return theirs, err
}

// agrees reports whether the host's answer needs no download, given our head
// before the question and after it.
func agrees(before, after *store.Head, theirs latest, lenient bool) bool {
	switch {
	case after.Slot == 0:
		return false
	case theirs.cid == before.CommitCID() || theirs.cid == after.CommitCID():
		return true
	case before.Rev < theirs.rev && theirs.rev < after.Rev:
		return true // the stream has passed it meanwhile
	}
	// A busy repo is always a little ahead. It is enough that what it was ahead by has come.
	waited := after.Job
	return lenient && !waited.Behind.IsZero() && after.Rev >= waited.Rev && theirs.rev > after.Rev && theirs.cid != waited.Commit
}

// awaitStream puts the job off while the host's newer commit may still be on its way.
func (j *job) awaitStream(before *store.Head, theirs latest) error {
	waiting := j.head.Job
	if j.lacksCopy() || j.need&(needRepair|needDownload) != 0 || theirs.rev <= before.Rev || theirs.cid == waiting.Commit {
		return nil
	}
	now := time.Now()
	grace := j.ticks(5)
	if j.need&patient != 0 {
		grace = min(max(j.cfg.AuditInterval/4, grace), j.ticks(60))
	}
	if waiting.Behind.IsZero() {
		waiting.Behind = now
		err := j.change(func(w *worker, h *store.Head) error {
			h.Job.Behind, h.Job.Rev = now, theirs.rev
			w.batch.Save(h)
			return nil
		})
		if err != nil {
			return err
		}
	}
	short := waiting.Behind.Add(grace).Sub(j.stream.position().Tip)
	if short <= 0 || now.Sub(waiting.Behind) > max(j.cfg.ReplayWindow, grace) {
		return nil
	}
	// While the stream is far behind or down, ask ever less often.
	return notYet{now.Add(max(min(short, grace)+j.cfg.Tick, now.Sub(waiting.Behind)/4))}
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
		h.OnRelay = said.Active || said.Status != store.StatusDeleted
		w.batch.Save(h)
		word, epoch := wordOf(said.Active, said.Status), w.stream.position().Epoch
		if !h.OnRelay {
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
