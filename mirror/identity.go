package mirror

import (
	"context"
	"errors"
	"time"

	"github.com/starmirror/starmirror/store"
)

// resolve looks the DID up afresh, and replays the events that waited for its key.
func (j *job) resolve(ctx context.Context) error {
	w := j.workerOf(j.did)
	var lastWaiting uint64
	w.mu.Lock()
	j.run.keyStale = false
	if p := w.parked[j.did]; p != nil && len(p.events) > 0 {
		lastWaiting = p.events[len(p.events)-1].ordinal
	}
	w.mu.Unlock()

	j.counts.lookups.Add(1)
	id, err := j.cfg.Directory.Resolve(ctx, j.did)
	if errors.Is(err, ErrTombstoned) {
		j.heardGone = true
		return errors.Join(err, j.change(func(w *worker, h *store.Head) error {
			h.Host = "" // its last host may still call it active
			w.batch.Save(h)
			return w.setStatus(h, &h.HostStatus, store.StatusDeleted)
		}))
	}
	if err != nil {
		j.need |= needIdentity
		return err
	}
	j.need &^= needIdentity

	waiting := false
	err = j.change(func(w *worker, h *store.Head) error {
		if h.Host != "" && h.Host != id.Host {
			j.need |= needLook // only the new host's word counts from now on
		}
		if h.Host == "" && h.HostStatus == store.StatusDeleted {
			// The tombstone was undone, so only the host's answer is lacking.
			j.need |= needLook
			if err := w.setStatus(h, &h.HostStatus, wordOf(false, "")); err != nil {
				return err
			}
		}
		w.setIdentity(h, id)
		h.KeyStale = j.run.keyStale
		if p := w.parked[j.did]; p != nil {
			waiting = p.waits&waitKey != 0
			for i := range p.events {
				p.events[i].freshKey = p.events[i].ordinal <= lastWaiting
			}
		}
		// Events that were parked during the look-up ask again if its key fails them.
		if !h.KeyStale && j.run.again == needIdentity|prompted {
			j.run.again = 0
		}
		return nil
	})
	if err != nil || !waiting {
		return err
	}
	if err := j.release(j.did, waitKey); err != nil {
		return storeError{err}
	}
	return nil
}

func (w *worker) setIdentity(h *store.Head, id Identity) {
	h.Key, h.Host, h.Handle, h.Resolved = id.Key, id.Host, id.Handle, time.Now()
	w.batch.Save(h)
}

// confirmHost makes sure that an answer came from the account's present host.
// An old host calls a migrated account deactivated, or serves an old state of it.
func (j *job) confirmHost(ctx context.Context, asked string) error {
	if err := j.resolve(ctx); err != nil {
		return err
	}
	if j.head.Host != asked {
		return errMigrated
	}
	return nil
}

// orphanAttempts is how often a look-up may fail before the last known host is asked anyway.
const orphanAttempts = 3

// askLastHost lets the last known host withdraw an account whose DID no longer
// resolves, which is how a did:web ends. Its errors are the store's.
func (j *job) askLastHost(ctx context.Context, cause error) error {
	gone, h := errors.Is(cause, ErrUnknownDID), &j.head
	if gone && j.need&needErase != 0 {
		if err := j.askRelay(ctx); errors.As(err, new(storeError)) {
			return err
		}
	}
	if h.Slot == 0 || h.Host == "" || !isFault(cause) || !gone && h.Job.Attempts < orphanAttempts {
		return nil
	}
	inactive := new(InactiveError)
	if _, err := j.askHost(ctx); !errors.As(err, &inactive) {
		return nil
	}
	if j.heardGone = j.heardGone || gone; h.HostStatus != "" {
		return nil
	}
	word := wordOf(false, inactive.Status)
	if (word == store.StatusDeleted || word == store.StatusMissing) && !gone {
		word = wordOf(false, "") // it may only have moved, so keep the data
	}
	j.need |= needLook
	return j.change(func(w *worker, h *store.Head) error { return w.setStatus(h, &h.HostStatus, word) })
}
