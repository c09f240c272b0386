package mirror

import (
	"context"
	"errors"
	"time"

	"github.com/starmirror/starmirror/store"
)

// A restoreState says which copies came from a backup or a bucket, and so may
// be of accounts that were withdrawn since.
type restoreState struct {
	Since  time.Time `json:"since"`  // when the restore began; zero if no copy is in doubt
	Backup bool      `json:"backup"` // every copy is in doubt, not only those loaded since
	// Loading is set from BeginRestore until the replay ends. FinishRestore sets Rewound.
	Loading bool `json:"loading"`
	Rewound bool `json:"rewound"`
	Fresh   bool `json:"fresh"`  // the store had never followed the stream
	Loaded  bool `json:"loaded"` // some copy has been put in doubt
	// Replayed is the tip with which the replay has shown every withdrawal.
	Replayed time.Time `json:"replayed"`
	// Lost says that the replay lacks events, so that only a reconciliation ends the doubt.
	Lost bool `json:"lost"`
}

const restoreNote = store.Note[restoreState]("restore")

func (r *restoreState) doubts(h *store.Head) bool {
	if r.Since.IsZero() {
		return false
	}
	// While the replay is to come, the host's word is not enough: the relay may have withdrawn the account.
	restored := !h.Restored.Before(r.Since)
	return restored && r.Loading || (restored || r.Backup) && h.Confirmed.Before(r.Since)
}

// awaitsReplay reports whether the repo's commits will come again after the rewind.
func (r *restoreState) awaitsReplay(h *store.Head) bool {
	return r.Loading && !r.Rewound && (h.Slot == 0 || !h.Restored.Before(r.Since))
}

func (m *Mirror) loadRestore() error {
	r, err := restoreNote.Load(m.store)
	m.restore.Store(&r)
	if err == nil && m.store.Damage().Outdated {
		err = m.doubtStatuses()
	}
	if err != nil || !m.store.IsBackup() {
		return err
	}
	now := time.Now().Truncate(time.Microsecond)
	err = m.changeRestore(func(r *restoreState) { r.Since, r.Replayed, r.Backup = now, later(r.Replayed, now), true })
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
		switch {
		case r.Loading && !r.Rewound:
		case r.Lost:
			r.Loading = false
		case s.position().Tip.After(r.Replayed):
			*r = restoreState{}
		}
	})
}

// BeginRestore prepares to load repos from this mirror's own packs. Until
// FinishRestore, also across restarts, only the repos that already have a copy
// follow the stream. The backfill waits until the replay has ended too, so that
// it fetches no account that the relay has withdrawn. Call it before Run.
func (m *Mirror) BeginRestore() error {
	fresh := m.stream.position().Relay == ""
	return m.changeRestore(func(r *restoreState) {
		if r.Loading, r.Rewound = true, false; r.Since.IsZero() {
			r.Since, r.Fresh = time.Now().Truncate(time.Microsecond), fresh
		}
	})
}

// Restoring reports whether a restore is loading packs, or replaying the stream after them.
func (m *Mirror) Restoring() bool { return m.restore.Load().Loading }

// A rewind asks the subscription to start over.
type rewind struct {
	to   store.Cursor
	done chan error
}

// FinishRestore replays the stream from a cursor that all the loaded packs have
// reached. If that is another relay's, too old or zero, it reconciles instead.
// It needs Run to be running.
func (m *Mirror) FinishRestore(ctx context.Context, from store.Cursor) error {
	if state := m.restore.Load(); from.Relay == "" && !state.Loaded && !state.Backup {
		return m.changeRestore(func(r *restoreState) { *r = restoreState{} })
	}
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
	now, read := time.Now(), s.position()
	renumbered := read.Seq != 0 && to.Seq > read.Seq && read.Tip.Sub(to.Tip) > s.ticks(60)
	if to.Relay != s.cfg.Relay || now.Sub(to.Tip) > s.cfg.ReplayWindow || renumbered {
		if err := s.lostEvents("the stream cannot be replayed from where the packs end"); err != nil {
			return err
		}
	} else {
		s.mu.Lock()
		// For a store with older copies, a seq of 0 is a place: the start of the relay's window.
		if to.Seq < read.Seq || read.Relay == "" || read.Seq == 0 && s.restore.Load().Fresh {
			s.read.Seq = to.Seq
		}
		if read.Relay == "" || to.Tip.Before(s.read.Tip) {
			s.read.Tip = to.Tip
		}
		s.read.Relay, s.nextTip, s.lags, s.lastHeard, s.outdated = to.Relay, time.Time{}, nil, now, false
		s.mu.Unlock()
		if err := s.save(); err != nil {
			return err
		}
		s.subscribedOnce.Do(func() { close(s.subscribed) })
	}
	return s.changeRestore(func(r *restoreState) { r.Loading, r.Rewound, r.Replayed = !r.Lost, true, now })
}
