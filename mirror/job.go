package mirror

import (
	"context"
	"errors"
	"fmt"
	"time"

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
	// heardGone says that a source has just repeated that the account is gone.
	heardGone bool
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

// runJob returns when its lane may start another. Its errors are the store's.
func (m *Mirror) runJob(ctx context.Context, did string, q store.Queue) (notBefore time.Time, err error) {
	j := &job{Mirror: m, did: did, queue: q}
	start := time.Now()
	if err := j.change(j.claim); err != nil || j.run == nil {
		return notBefore, err
	}
	result := j.work(ctx)
	j.heardGone = j.heardGone || result == nil
	if err := j.eraseIfGone(); err != nil {
		return notBefore, err
	}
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
	j.need &= needErase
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
