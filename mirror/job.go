package mirror

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/store"
)

// A job is one run of the network work that a repo is owed.
type job struct {
	*Mirror
	did   string
	queue store.Queue
	// need is what is left to do.
	need needs
	// head is the repo as of the job's last change to it.
	head       store.Head
	run        *running
	askedRelay bool
}

// errMoved sends a job to the lane of the account's host.
var errMoved = errors.New("the job belongs to another lane")

// errMigrated is an errMoved for an account that has left the host just asked.
var errMigrated = fmt.Errorf("the account has migrated: %w", errMoved)

// A notYet puts a job off without counting as a failure.
type notYet struct{ until time.Time }

func (notYet) Error() string { return "not yet" }

// A storeError stops the mirror, where other errors only fail a job.
type storeError struct{ error }

func (e storeError) Unwrap() error { return e.error }

// forgetAttempts is how often a DID from the stream may fail to exist before its head is dropped.
const forgetAttempts = 10

// runJob returns when its lane may start another. Its errors are the store's.
func (m *Mirror) runJob(ctx context.Context, did string, q store.Queue) (notBefore time.Time, err error) {
	j := &job{Mirror: m, did: did, queue: q}
	start := time.Now()
	if err := j.change(j.claim); err != nil || j.run == nil {
		return notBefore, err
	}
	result := j.work(ctx)
	if errors.As(result, new(storeError)) {
		return notBefore, result
	}
	if result != nil && !errors.Is(result, errMoved) && !errors.Is(result, errDiskLow) {
		if err := j.restoreFromPack(ctx); err != nil {
			return notBefore, err
		}
	}
	if ctx.Err() != nil {
		return notBefore, nil // the mark stays, for the next start
	}
	// The replay comes first, so that what it asks for joins this job's remainder.
	if err := m.release(did, waitDownload); err != nil {
		return notBefore, err
	}
	err = j.change(func(w *worker, h *store.Head) error { return j.finish(w, h, result, time.Since(start)) })

	var busy *BusyError
	switch {
	case q.Lane == m.identityLane(did) && errors.As(result, &busy):
		notBefore = busy.Until
	case q.Lane == m.hostLane(m.cfg.Relay):
		notBefore = m.cfg.Hosts.ReadyAt(m.cfg.Relay)
	case q.Lane == m.hostLane(j.head.Host):
		notBefore = m.cfg.Hosts.ReadyAt(j.head.Host)
	}
	if errors.Is(result, errDiskLow) {
		notBefore = time.Now().Add(m.cfg.Tick)
	}
	return notBefore, err
}

// change updates the job's repo, and keeps the head as it then is.
func (j *job) change(change func(*worker, *store.Head) error) error {
	err := j.update(j.did, func(w *worker, h *store.Head) error {
		err := change(w, h)
		j.head = *h
		return err
	})
	if err != nil {
		return storeError{err}
	}
	return nil
}

// claim sets j.run, unless the job has moved or gone since the scheduler saw it.
func (j *job) claim(w *worker, h *store.Head) error {
	now := time.Now()
	if h.Job.Need == 0 || h.Job.Queue != j.queue || h.Job.Due.After(now) || w.running[j.did] != nil {
		return nil
	}
	if !w.wants(h) {
		h.Job = store.Job{}
		w.dropParked(h)
		w.save(h)
		return nil
	}
	j.need, j.run = needs(h.Job.Need), &running{urgent: j.queue.Urgent}
	w.running[j.did] = j.run
	if j.need&prompted != 0 {
		j.need &^= prompted
		w.takeTurn(h, now)
		w.batch.Save(h)
	}
	return nil
}

func (j *job) work(ctx context.Context) error {
	if j.need&needIdentity != 0 || j.head.Host == "" {
		if err := j.resolve(ctx); err != nil {
			return errors.Join(err, j.askLastHost(ctx, err))
		}
	}
	// The relay's slow queue must not hold up the backfill. It is asked out of turn
	// only for a repair, or where the host's word alone could show a withdrawn repo.
	relayNow := j.queue.Urgent || j.head.RelayStatus != "" || j.restore.Load().doubts(&j.head)
	for j.need&(needLook|needRelay) != 0 {
		if j.queue.Lane != j.hostLane(j.serverFor(&j.head, j.need)) {
			return errMoved
		}
		var relayErr error
		if relayNow || j.need&needLook == 0 {
			if relayErr = j.askRelay(ctx); errors.As(relayErr, new(storeError)) {
				return relayErr
			}
		}
		if j.need&needLook != 0 && j.queue.Lane == j.hostLane(j.head.Host) {
			if err := j.visitHost(ctx); err != nil {
				return err
			}
		}
		if relayErr != nil {
			return relayErr
		}
	}
	j.need = 0
	return nil
}

// finish stores what is left of the job, and when to go on with it.
func (j *job) finish(w *worker, h *store.Head, result error, took time.Duration) error {
	delete(w.running, j.did)
	now, state := time.Now(), &h.Job
	state.Need = uint64(j.need)
	var busy *BusyError
	var wait notYet
	switch {
	case result == nil || errors.Is(result, ErrTombstoned):
		hints := store.Job{Rev: state.Rev, Commit: state.Commit}
		if *state = (store.Job{}); j.run.again != 0 {
			*state = hints
		}
	case errors.Is(result, errMoved):
		state.Queue.Lane = w.hostLane(w.serverFor(h, j.need))
		if errors.Is(result, errMigrated) {
			// A DID document can name another host each time it is read.
			state.Due = now.Add(w.backoff(state.Attempts))
			state.Attempts++
		}
	case errors.As(result, &wait):
		state.Due = wait.until
	case errors.As(result, &busy):
		state.Due, state.Error = later(busy.Until, now.Add(w.cfg.Tick/10)), busy.Error()
	case errors.Is(result, errDiskLow):
		state.Due, state.Error = now.Add(w.ticks(5)), result.Error()
	case errors.Is(result, ErrUnknownDID) && h.Slot == 0 && !h.Followed() && h.Status() == "" &&
		(h.Repeats == 0 || state.Attempts >= forgetAttempts):
		// Anyone can list or announce DIDs that don't exist.
		w.dropParked(h)
		return w.batch.Forget(h)
	default:
		state.Attempts++
		state.Need |= uint64(needIdentity)
		state.Queue.Lane, state.Error = w.identityLane(j.did), shorten(result.Error())
		// A costly failure rests for longer, so that one repo cannot keep a download going.
		state.Due = now.Add(max(w.backoff(state.Attempts), min(took*time.Duration(state.Attempts), w.backoff(maxDoublings))))
		w.counts.failedJobs.Add(1)
		level := zap.DebugLevel
		if h.Followed() {
			level = zap.WarnLevel
		}
		w.log.Log(level, "cannot update a repo", zap.String("did", j.did), zap.Error(result), zap.Time("retry", state.Due))
	}
	if p := w.parked[j.did]; p != nil && p.waits == waitKey && state.Due.Sub(now) > w.ticks(maxKeyWaitTicks) {
		w.dropParked(h)
		state.Need |= uint64(needLook | needRepair)
	}
	if state.Need != 0 {
		state.Queue.Urgent = j.run.urgent
	}
	if j.run.again != 0 {
		w.request(h, j.run.again, j.run.urgent)
	}
	if h.Known {
		w.save(h)
	}
	return nil
}

// shorten bounds a message that may quote another server.
func shorten(text string) string {
	const limit = 400
	if runes := []rune(text); len(runes) > limit {
		return string(runes[:limit]) + "…"
	}
	return text
}
