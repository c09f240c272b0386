package mirror

import (
	"cmp"
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/store"
)

// A round is one reconciliation. With Config.All it walks the listings, which
// is also how repos are found; then it asks about each repo that they did not show.
type round struct {
	Number  uint64    `json:"number"`
	Started time.Time `json:"started"`
	All     bool      `json:"all"`
	// Hurried says that events were lost, so that nothing is gained by waiting for them.
	Hurried bool `json:"hurried"`
	Listed  bool `json:"listed"`
	// RelayListed says that the relay's listing reached its end.
	RelayListed bool   `json:"relayListed"`
	SweptTo     string `json:"sweptTo"`
	Done        bool   `json:"done"`
	// Unlisted counts the rounds in a row, up to this one, in which the relay gave no listing at all.
	Unlisted int `json:"unlisted,omitempty"`
	// Owed says that another round must start as soon as this one is done.
	Owed bool `json:"owed"`
}

const roundNote = store.Note[round]("reconciliation")

type reconciler struct {
	*Mirror
	wake signal
	// With up to fewRepos, each is asked about, whatever the listings say.
	fewRepos int64

	// mu guards the rest, and orders the saves of the round.
	mu               sync.Mutex
	round            round
	hosts, hostsDone int
	listed           int64
}

func (m *Mirror) loadReconciler() (err error) {
	r := &reconciler{Mirror: m, wake: newSignal(), fewRepos: 10_000}
	m.reconciler = r
	if r.round, err = roundNote.Load(m.store); err != nil {
		return err
	}
	if r.round.Number == 0 || r.round.All == m.cfg.All {
		return nil
	}
	return r.change(func(round *round) { round.All, round.Done, round.Owed = m.cfg.All, true, true })
}

// Reconcile starts a reconciliation now, or when the one under way has ended.
func (m *Mirror) Reconcile() error { return m.reconciler.owe("it was asked for") }

func (r *reconciler) owe(why string) error {
	r.log.Info("a reconciliation is due", zap.String("reason", why))
	defer r.wake.send()
	return r.change(func(round *round) { round.Owed = true })
}

func (r *reconciler) change(change func(*round)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.round)
	return roundNote.Save(r.store, r.round)
}

func (r *reconciler) current() round {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.round
}

// patience marks the looks of a routine round.
func (r round) patience() needs {
	if r.Hurried {
		return 0
	}
	return patient
}

func (r *reconciler) run(ctx context.Context) error {
	err := r.stream.awaitSubscription(ctx)
	for err == nil {
		last := r.current()
		switch wait := time.Until(last.Started.Add(r.restTime(last))); {
		case r.Restoring():
			err = sleep(ctx, r.cfg.Tick/4, nil)
		case last.Number > 0 && !last.Done:
			err = r.finish(ctx, last)
		case last.Number == 0 || last.Owed || wait <= 0:
			err = r.begin(ctx)
		default:
			err = sleep(ctx, wait, r.wake)
		}
	}
	return err
}

// restTime is from the start of a round to that of the next. A relay that listed nothing is asked again soon.
func (r *reconciler) restTime(last round) time.Duration {
	rest := cmp.Or(r.roundTime(), 100*365*24*time.Hour)
	if last.Unlisted > 0 && last.Unlisted <= maxUnlistedRounds {
		return min(rest, r.ticks(30)<<last.Unlisted)
	}
	return rest
}

// maxUnlistedRounds ends those early rounds after a day and a half.
const maxUnlistedRounds = 11

func (r *reconciler) begin(ctx context.Context) error {
	// During a replay every active repo looks stale, so give it a moment to end.
	for start := time.Now(); time.Since(r.stream.position().Tip) > r.ticks(10) && time.Since(start) < r.ticks(60); {
		if err := sleep(ctx, r.cfg.Tick/4, nil); err != nil {
			return err
		}
	}
	return r.change(func(last *round) {
		*last = round{Number: last.Number + 1, Started: time.Now(), All: r.cfg.All, Hurried: last.Owed, Unlisted: last.Unlisted}
	})
}

func (r *reconciler) finish(ctx context.Context, current round) error {
	if r.cfg.All && !current.Listed {
		complete, answered, err := r.list(ctx, current)
		if err != nil {
			return err
		}
		current.RelayListed = complete
		unlisted := current.Unlisted + 1
		if answered {
			unlisted = 0
		}
		if err := r.change(func(round *round) { round.Listed, round.RelayListed, round.Unlisted = true, complete, unlisted }); err != nil {
			return err
		}
	}
	if err := r.sweep(ctx, current); err != nil {
		return err
	}
	if err := r.change(func(round *round) { round.Done = true }); err != nil {
		return err
	}
	r.counts.rounds.Add(1)
	return r.changeRestore(func(restore *restoreState) {
		// The sweep has handed the doubt to each head that is still in it.
		if restore.Lost && !restore.Loading && !r.current().Owed && current.Started.After(restore.Replayed) {
			*restore = restoreState{}
		}
	})
}

// sweep queues a look at each repo that no listing has vouched for.
func (r *reconciler) sweep(ctx context.Context, current round) error {
	set := store.Followed
	if r.cfg.All {
		set = store.All
	}
	for after := current.SweptTo; ; {
		start := time.Now()
		heads, next, err := r.store.Heads(set, after, 256)
		for i := 0; i < len(heads) && err == nil; i++ {
			if r.unanswered(&heads[i], current) != 0 {
				err = r.update(heads[i].DID, func(w *worker, h *store.Head) error {
					r.ask(w, h, current)
					return nil
				})
			}
		}
		if after = next; err != nil || next == "" {
			return err
		}
		if err := r.change(func(round *round) { round.SweptTo = next }); err != nil {
			return err
		}
		if err := r.rest(ctx, current, time.Since(start)); err != nil {
			return err
		}
	}
}

// rest keeps a routine round to a fifth of a core for each of its goroutines.
func (r *reconciler) rest(ctx context.Context, current round, worked time.Duration) error {
	if current.Hurried || current.Number == 1 {
		return ctx.Err()
	}
	return sleep(ctx, 4*worked, nil)
}

// unanswered returns what the round still has to ask about a repo.
func (r *reconciler) unanswered(h *store.Head, current round) (need needs) {
	if !r.wants(h) {
		return 0
	}
	all, _ := r.store.Totals()
	few := !r.cfg.All || all.Copies <= r.fewRepos
	unlisted := h.HostRound != current.Number && h.Confirmed.Before(current.Started)
	// After a rollback a host goes on listing the head from before it, so asking is surer.
	if unlisted || h.Failed() || few && current.Number > 1 || r.restore.Load().doubts(h) {
		need |= needLook
	}
	switch {
	case h.RelayRound == current.Number:
	case h.HostStatus != "" && (h.RelayStatus == "" || h.RelayStatus == h.HostStatus || !few):
	case few || h.RelayStatus != "":
		need |= needRelay
	case h.OnRelay && current.RelayListed:
		need |= needRelay // the relay lists only active accounts, and it knows this one
	}
	return need
}

func (r *reconciler) ask(w *worker, h *store.Head, current round) {
	need := r.unanswered(h, current)
	if restore := r.restore.Load(); restore.Lost && restore.doubts(h) && h.Slot != 0 {
		h.Unconfirmed = true
		w.batch.Save(h)
	}
	if h.Slot == 0 && h.Job.Need != 0 && h.Status() == "" {
		need &= needRelay // its first download is queued
	}
	if need != 0 {
		w.request(h, need|current.patience(), current.Hurried && h.Slot != 0 && need&needLook != 0)
	}
}
