package ingest

import (
	"context"
	"errors"
	"time"

	"github.com/starmirror/starmirror/internal/account"
	"github.com/starmirror/starmirror/internal/clock"
	"github.com/starmirror/starmirror/store"
)

func (s *Stream) distrustOldStore() (err error) {
	db := s.ledger.Store()
	if db.Damage().Outdated {
		err = s.LostWrites()
	}
	if err != nil || !db.IsBackup() {
		return err
	}
	return errors.Join(s.distrust("the store is a backup", 0), s.ledger.Adopt())
}

// LostWrites treats the store like a backup, as a withdrawal may be among what it has lost. A repo waits
// two minutes for its host, since one that is unreachable must not keep its accounts hidden for good.
func (s *Stream) LostWrites() error {
	return s.distrust("the store has lost writes", 120*s.ledger.Rules().Tick)
}

// distrust hides every copy until its host confirms it, or the stream has been applied for a while from now.
func (s *Stream) distrust(why string, while time.Duration) error {
	now := time.Now().Truncate(time.Microsecond)
	err := s.ledger.Amend(func(rules *account.Rules) {
		r := &rules.Restore
		r.Since, r.Backup, r.Replayed = now, true, clock.Later(r.Replayed, now.Add(while))
	})
	return errors.Join(err, s.reconcile(why))
}

// BeginRestore leaves the stream to the repos that have a copy of their own, until FinishRestore.
func (s *Stream) BeginRestore() error {
	fresh := s.Position().Relay == ""
	return s.ledger.Amend(func(rules *account.Rules) {
		r := &rules.Restore
		r.Loading, r.Rewound = true, false
		if r.Since.IsZero() {
			r.Since, r.Fresh = time.Now().Truncate(time.Microsecond), fresh
		}
	})
}

// A rewind asks the subscription to start over.
type rewind struct {
	to   store.Cursor
	done chan error
}

// FinishRestore replays the stream from a cursor that all restored packs have reached.
// If that is another relay's, too old or zero, it has the mirror reconcile instead.
func (s *Stream) FinishRestore(ctx context.Context, to store.Cursor) error {
	if r := s.ledger.Rules().Restore; to.Relay == "" && !r.Loaded && !r.Backup {
		return s.ledger.Amend(func(r *account.Rules) { r.Restore = account.Restore{} })
	}
	r := rewind{to, make(chan error, 1)}
	select {
	case s.rewinds <- r:
		return <-r.done
	case <-ctx.Done():
		return ctx.Err()
	}
}

// rewind runs while the socket is closed.
func (s *Stream) rewind(ctx context.Context, to store.Cursor) (err error) {
	if err := s.queueRoom.Acquire(ctx, maxQueuedBytes); err != nil {
		return err
	}
	defer s.queueRoom.Release(maxQueuedBytes)
	now, read, rules := time.Now(), s.Position(), s.ledger.Rules()
	renumbered := read.Seq != 0 && to.Seq > read.Seq && read.Tip.Sub(to.Tip) > 60*rules.Tick
	if to.Relay != rules.Relay || now.Sub(to.Tip) > rules.ReplayWindow || renumbered {
		err = s.lostEvents("the stream cannot be replayed from where the packs end")
	} else {
		s.mu.Lock()
		// For a store with older copies, a seq of 0 is a place: the start of the relay's window.
		if to.Seq < read.Seq || read.Relay == "" || read.Seq == 0 && rules.Restore.Fresh {
			s.read.Seq = to.Seq
		}
		if read.Relay == "" || to.Tip.Before(s.read.Tip) {
			s.read.Tip = to.Tip
		}
		s.read.Relay, s.nextTip, s.lags, s.lastHeard, s.outdated = to.Relay, time.Time{}, nil, now, false
		s.mu.Unlock()
		err = s.Save()
		defer s.subscribe()
	}
	if err != nil {
		return err
	}
	return s.ledger.Amend(func(r *account.Rules) {
		r.Restore.Loading, r.Restore.Rewound, r.Restore.Replayed = !r.Restore.Lost, true, now
	})
}

// endReplay ends a restore once the replay has reached the live stream.
func (s *Stream) endReplay() error {
	return s.ledger.Amend(func(rules *account.Rules) {
		switch r := &rules.Restore; {
		case r.Loading && !r.Rewound:
		case r.Lost:
			r.Loading = false
		case s.Position().Tip.After(r.Replayed):
			*r = account.Restore{}
		}
	})
}
