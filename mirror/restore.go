package mirror

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/store"
)

// A restoreState says which copies came from a backup or a bucket, and so may
// be of accounts that were withdrawn since.
type restoreState struct {
	Since  time.Time `json:"since"`  // when the restore began; zero if no copy is in doubt
	Backup bool      `json:"backup"` // every copy is in doubt, not only those loaded since
	// Loading is set from BeginRestore to FinishRestore.
	Loading bool `json:"loading"`
	// Replayed is the tip with which the replay has shown every withdrawal.
	Replayed time.Time `json:"replayed"`
	// Lost says that the replay lacks events, so that only a reconciliation ends the doubt.
	Lost bool `json:"lost"`
}

const restoreNote = store.Note[restoreState]("restore")

func (r *restoreState) doubts(h *store.Head) bool {
	return !r.Since.IsZero() && h.Confirmed.Before(r.Since) && (r.Backup || !h.Restored.Before(r.Since))
}

// awaitsReplay reports whether the repo's commits will come again after the rewind.
func (r *restoreState) awaitsReplay(h *store.Head) bool {
	return r.Loading && (h.Slot == 0 || !h.Restored.Before(r.Since))
}

func (m *Mirror) loadRestore() error {
	r, err := restoreNote.Load(m.store)
	m.restore.Store(&r)
	if err != nil || !m.store.IsBackup() {
		return err
	}
	now := time.Now().Truncate(time.Microsecond)
	err = m.changeRestore(func(r *restoreState) { r.Since, r.Replayed, r.Backup = now, now, true })
	return errors.Join(err, m.reconciler.owe("the store is a backup"), m.store.Adopt())
}

func (m *Mirror) changeRestore(change func(*restoreState)) error {
	m.restoreMu.Lock()
	defer m.restoreMu.Unlock()
	r := *m.restore.Load()
	if change(&r); r == *m.restore.Load() {
		return nil
	}
	if err := restoreNote.Save(m.store, r); err != nil {
		return err
	}
	m.restore.Store(&r)
	return nil
}

// lostEvents starts a reconciliation, because the stream cannot bring all that happened.
func (m *Mirror) lostEvents(why string) error {
	err := m.changeRestore(func(r *restoreState) { r.Lost = !r.Since.IsZero() })
	return errors.Join(err, m.reconciler.owe(why))
}

// endReplay ends the doubt once the stream has been replayed to the live tip.
func (s *stream) endReplay() error {
	return s.changeRestore(func(r *restoreState) {
		if !r.Loading && !r.Lost && s.position().Tip.After(r.Replayed) {
			*r = restoreState{}
		}
	})
}

// BeginRestore prepares to load repos from this mirror's own packs. Until
// FinishRestore, also across restarts, the backfill waits and only the repos
// that already have a copy follow the stream. Call it before Run.
func (m *Mirror) BeginRestore() error {
	return m.changeRestore(func(r *restoreState) {
		if r.Loading = true; r.Since.IsZero() {
			r.Since = time.Now().Truncate(time.Microsecond)
		}
	})
}

// Restoring reports whether BeginRestore awaits its FinishRestore.
func (m *Mirror) Restoring() bool { return m.restore.Load().Loading }

// An Account is what a pack does not say about its repo.
type Account struct {
	DID            string `json:"did"`
	RelayStatus    string `json:"relayStatus,omitempty"`
	HostStatus     string `json:"hostStatus,omitempty"`
	OperatorStatus string `json:"operatorStatus,omitempty"`
	// Added says that the operator added the repo by a command.
	Added bool `json:"added,omitempty"`
	// Behind says that the pack, if there is one, may lack what the replay will not bring.
	Behind bool `json:"behind,omitempty"`
}

// Inherit takes over an account from the node that had it. Call it during a
// restore, before Restore. A word that this mirror has heard itself stands.
func (m *Mirror) Inherit(a Account) error {
	return m.update(a.DID, func(w *worker, h *store.Head) (err error) {
		if !m.cfg.Owns(a.DID) {
			return ErrForeign
		}
		if a.Added {
			w.follow(h, func() { h.Added = true })
		}
		if h.OperatorStatus == "" {
			err = w.setStatus(h, &h.OperatorStatus, a.OperatorStatus)
		}
		if h.AccountSeq == 0 && h.Confirmed.IsZero() {
			err = errors.Join(err, w.setStatus(h, &h.RelayStatus, a.RelayStatus), w.setStatus(h, &h.HostStatus, a.HostStatus))
		}
		if a.Behind {
			w.request(h, needIdentity|needLook|catchUp, routine)
		}
		return err
	})
}

// Restore verifies a pack with the key that verified it before, and makes it the
// repo's copy. It returns false, without reading, if the repo has a copy or is
// not wanted. The repo is not served until its status is known.
func (m *Mirror) Restore(ctx context.Context, did string, key commit.Key, pack io.Reader) (stored bool, err error) {
	needed := func(h *store.Head) bool { return h.Slot == 0 && m.wants(h) && !erased(h) }
	if h, err := m.store.Head(did); err != nil || !needed(&h) {
		return false, err
	}
	c, err := m.load(ctx, pack, func(c *commit.Commit) (commit.Key, error) { return key, checkCommit(c, did, time.Now()) })
	if err != nil {
		return false, err
	}
	err = m.update(did, func(w *worker, h *store.Head) error {
		if stored = needed(h); !stored {
			return nil
		}
		if h.Restored = time.Now(); h.Key.IsZero() {
			h.Key = key
		}
		// A queued first download would only find that the replay is under way.
		if need := needs(h.Job.Need); need&catchUp == 0 && !h.KeyStale && h.HostStatus == "" && w.running[did] == nil {
			h.Job = store.Job{}
		}
		err := w.install(h, c)
		if h.Status() == "" {
			h.Unarchived, h.ArchiveDue = time.Time{}, time.Time{}
		}
		return err
	})
	return stored, errors.Join(err, c.close())
}

// A rewind asks the subscription to start over.
type rewind struct {
	to   store.Cursor
	done chan error
}

// FinishRestore replays the stream from a cursor that all the loaded packs have
// reached. If that is another relay's, too old or zero, it reconciles instead.
// It needs Run to be running.
func (m *Mirror) FinishRestore(ctx context.Context, from store.Cursor) error {
	r := rewind{from, make(chan error, 1)}
	select {
	case m.stream.rewinds <- r:
		return <-r.done
	case <-ctx.Done():
		return ctx.Err()
	}
}

// rewind runs while the socket is closed.
func (s *stream) rewind(ctx context.Context, to store.Cursor) error {
	for s.queuedBytes.Load() > 0 {
		if err := sleep(ctx, s.cfg.Tick/100, nil); err != nil {
			return err
		}
	}
	now := time.Now()
	if to.Relay != s.cfg.Relay || now.Sub(to.Tip) > s.cfg.ReplayWindow {
		if err := s.lostEvents("the stream cannot be replayed from where the packs end"); err != nil {
			return err
		}
	} else {
		s.mu.Lock()
		if s.read.Seq == 0 || to.Seq < s.read.Seq {
			s.read.Seq = to.Seq
		}
		s.read.Relay, s.read.Tip, s.nextTip, s.lags = to.Relay, to.Tip, time.Time{}, nil
		s.mu.Unlock()
		if err := s.save(); err != nil {
			return err
		}
		s.subscribedOnce.Do(func() { close(s.subscribed) })
	}
	return s.changeRestore(func(r *restoreState) { r.Loading, r.Replayed = false, now })
}

// Forget drops all that the mirror keeps about a repo of another shard, and leaves its pack alone.
func (m *Mirror) Forget(did string) error {
	return m.update(did, func(w *worker, h *store.Head) error {
		if m.cfg.Owns(did) {
			return errors.New(did + " belongs to this shard")
		}
		m.followed.Delete(did)
		return w.batch.Forget(h)
	})
}
