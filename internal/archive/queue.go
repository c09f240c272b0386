package archive

import (
	"context"
	"maps"
	"math/rand/v2"
	"time"

	"github.com/starmirror/starmirror/store"
)

const (
	// window is how many waiting entries of the store's queue are read at once.
	window = 256
	// maxResting bounds the failed deletions that are stepped over to reach other work.
	maxResting = 1 << 16
	// A repo over largeRepo is bound by the CPU. A smaller one mostly waits for an fsync or a reply.
	largeRepo     = 1 << 20
	parallelSmall = 32
)

// A lane is one kind of work with its own limit, so that no deletion waits for
// a write, and no small repo for a large one.
type lane struct {
	op            operation
	limit, active int
	waiting       []string
}

// A task is the work on one DID that is under way. A DID has one at a time.
type task struct {
	did    string
	lane   *lane
	cancel context.CancelFunc
	// again says that the DID has more work waiting.
	again bool
	// unsure says that an earlier put may yet arrive.
	unsure bool
	err    error
}

// A queue hands the store's archive queue to goroutines. One goroutine owns it.
type queue struct {
	*Archiver
	deletes, small, large lane
	tasks                 map[string]*task
	ended                 chan *task
	// resting has when each failed deletion may be tried again. They keep their
	// place in the store, so that after an outage or a restart they still go first.
	resting map[string]time.Time
	// broken has, for each put that failed or was cut off, until when it may yet arrive.
	broken map[string]time.Time
	// more says that the store may have due entries beyond those read.
	more bool
}

func newQueue(a *Archiver) *queue {
	return &queue{
		Archiver: a,
		deletes:  lane{op: opDelete, limit: parallelSmall},
		small:    lane{op: opWrite, limit: parallelSmall},
		large:    lane{op: opWrite, limit: min(max(cap(a.packTurns), 2), 16)},
		tasks:    map[string]*task{}, ended: make(chan *task),
		resting: map[string]time.Time{}, broken: map[string]time.Time{},
	}
}

// run works until ctx ends, or with untilIdle until nothing more can be started.
func (q *queue) run(ctx context.Context, untilIdle bool) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		for cancel(); len(q.tasks) > 0; {
			if failure := q.end(<-q.ended); failure != nil {
				err = failure
			}
		}
	}()
	poll := time.NewTicker(q.tick / 4)
	defer poll.Stop()
	for read := true; ; {
		if read {
			if err := q.read(); err != nil {
				return err
			}
		}
		q.start(ctx, &q.deletes)
		q.start(ctx, &q.small)
		q.start(ctx, &q.large)
		if untilIdle && read && len(q.tasks) == 0 {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-poll.C:
			read = true
		case t := <-q.ended:
			if err := q.end(t); err != nil {
				return err
			}
			read = t.again || q.more && len(t.lane.waiting) == 0
		}
	}
}

// read sorts the due entries into the lanes, and stops the puts of repos that must not have a pack.
func (q *queue) read() error {
	limit := window + len(q.tasks) + min(len(q.resting), maxResting)
	entries, err := q.store.Unarchived(limit)
	if err != nil {
		return err
	}
	now := time.Now()
	maps.DeleteFunc(q.broken, func(_ string, until time.Time) bool { return now.After(until) })
	maps.DeleteFunc(q.resting, func(_ string, until time.Time) bool { return now.Sub(until) > q.ticks(3600) })
	q.deletes.waiting, q.small.waiting, q.large.waiting = nil, nil, nil
	q.more = len(entries) == limit && !entries[limit-1].Due.After(now)
	var lag time.Duration
	var retries []string
	for i, entry := range entries {
		if entry.Due.After(now) {
			break
		}
		until, rests := q.resting[entry.DID]
		if i > 0 && rests && (now.Before(until) || len(retries) >= window) {
			continue
		}
		h, err := q.store.Head(entry.DID)
		if err != nil {
			return err
		}
		if !h.Unarchived.IsZero() {
			lag = max(lag, now.Sub(later(h.ArchiveDue, h.Unarchived)))
		}
		switch l, t := q.laneOf(&h), q.tasks[h.DID]; {
		case t != nil:
			if l == &q.deletes && t.lane != l {
				t.again = true
				t.cancel()
			}
		case rests && l == &q.deletes:
			if !now.Before(until) {
				retries = append(retries, h.DID)
			}
		default:
			l.waiting = append(l.waiting, h.DID)
		}
	}
	// A new withdrawal is always tried. In an outage, the old ones wait for one of them to get through.
	if down, retry := q.outage(opDelete); !down {
		q.deletes.waiting = append(q.deletes.waiting, retries...)
	} else if len(retries) > 0 && q.deletes.active == 0 && now.After(retry) {
		q.deletes.waiting = append(q.deletes.waiting, retries[rand.N(len(retries))])
	}
	q.metrics.lag.Set(lag.Seconds())
	return nil
}

func (q *queue) laneOf(h *store.Head) *lane {
	switch {
	case q.judge(h) == remove:
		return &q.deletes
	case h.Bytes > largeRepo:
		return &q.large
	}
	return &q.small
}

func (q *queue) start(ctx context.Context, l *lane) {
	limit := l.limit
	if down, retry := q.outage(l.op); down && l != &q.deletes {
		if limit = 1; time.Now().Before(retry) {
			return
		}
	}
	for ; len(l.waiting) > 0 && l.active < limit; l.waiting = l.waiting[1:] {
		t := &task{did: l.waiting[0], lane: l}
		_, t.unsure = q.broken[t.did]
		ctx, cancel := context.WithCancel(ctx)
		t.cancel, q.tasks[t.did] = cancel, t
		l.active++
		go func() {
			t.err = q.work(ctx, t.did, l.op, t.unsure)
			q.ended <- t
		}()
	}
}

// end returns the task's error if it is the store's.
func (q *queue) end(t *task) error {
	t.cancel()
	t.lane.active--
	delete(q.tasks, t.did)
	delete(q.resting, t.did)
	switch {
	case isFatal(t.err):
		return t.err
	case t.err == nil:
	case t.lane == &q.deletes:
		q.resting[t.did] = time.Now().Add(q.tick)
	case q.shared:
		q.broken[t.did] = time.Now().Add(q.ticks(lateTicks))
	}
	return nil
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
