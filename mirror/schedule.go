package mirror

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/starmirror/starmirror/store"
)

// parallelLookups is how many jobs of a scheduler may wait on the PLC directory.
const parallelLookups = 16

// A scheduler starts due jobs, fairly across hosts. Repairs and the backfill
// have one each, so that a repair never waits for a backfill download to end.
type scheduler struct {
	*Mirror
	urgent bool
	wake   signal
	// limit caps the jobs on all hosts, and laneLimit those on one.
	limit, laneLimit int

	lanes  map[uint32]*lane
	active int // jobs on hosts
	ended  chan jobEnd
}

type lane struct {
	active    map[string]bool
	notBefore time.Time
}

type jobEnd struct {
	lane uint32
	did  string
	// notBefore is when the lane's server can take another request.
	notBefore time.Time
	err       error
}

func newScheduler(m *Mirror, isUrgent bool) *scheduler {
	s := &scheduler{Mirror: m, urgent: isUrgent, wake: m.routineJobs, limit: m.cfg.Downloads, lanes: map[uint32]*lane{}, ended: make(chan jobEnd)}
	if isUrgent {
		s.wake, s.limit = m.urgentJobs, max(m.cfg.Downloads, 8)
	}
	s.laneLimit = (s.limit + 3) / 4
	return s
}

func (s *scheduler) run(ctx context.Context) error {
	if err := s.stream.awaitSubscription(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer s.await()
	defer cancel()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		next, err := s.startDue(ctx, time.Now())
		if err != nil {
			return err
		}
		timer.Reset(time.Until(next))
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timer.C:
		case <-s.wake:
		case end := <-s.ended:
			if s.end(end); end.err != nil {
				return end.err
			}
		}
	}
}

func (s *scheduler) end(end jobEnd) {
	l := s.lanes[end.lane]
	delete(l.active, end.did)
	l.notBefore = later(l.notBefore, end.notBefore)
	if end.lane != plcLane {
		s.active--
	}
}

func (s *scheduler) await() {
	for _, l := range s.lanes {
		for len(l.active) > 0 {
			s.end(<-s.ended)
		}
	}
}

// startDue starts at most one job per lane, and returns when to look again.
func (s *scheduler) startDue(ctx context.Context, now time.Time) (time.Time, error) {
	next := now.Add(s.cfg.Tick)
	if !s.urgent && s.restore.Load().Loading {
		return next, nil // the packs may yet supply what is queued
	}
	for id, l := range s.lanes {
		if len(l.active) == 0 && !l.notBefore.After(now) {
			delete(s.lanes, id)
		}
	}
	queues, first := s.store.Queues(now)
	if !first.IsZero() {
		next = earlier(next, first)
	}
	rand.Shuffle(len(queues), func(i, j int) { queues[i], queues[j] = queues[j], queues[i] })
	for _, q := range queues {
		if q.Urgent != s.urgent {
			continue
		}
		again, err := s.startOne(ctx, q, now)
		if err != nil {
			return next, err
		}
		if !again.IsZero() {
			next = earlier(next, again)
		}
	}
	return next, nil
}

// startOne returns when the queue is worth another look, or zero if only the end of a job can make it so.
func (s *scheduler) startOne(ctx context.Context, q store.Queue, now time.Time) (time.Time, error) {
	l := s.lanes[q.Lane]
	if l == nil {
		l = new(lane)
	}
	switch {
	case q.Lane == plcLane && len(l.active) >= parallelLookups:
		return time.Time{}, nil
	case q.Lane != plcLane && (len(l.active) >= s.laneLimit || s.active >= s.limit):
		return time.Time{}, nil
	case l.notBefore.After(now):
		return l.notBefore, nil
	}
	tasks, err := s.store.Jobs(q, len(l.active)+1)
	for _, task := range tasks {
		if l.active[task.DID] {
			continue
		}
		if task.Due.After(now) {
			return task.Due, nil
		}
		if l.active == nil {
			l.active, s.lanes[q.Lane] = map[string]bool{}, l
		}
		if l.active[task.DID] = true; q.Lane != plcLane {
			s.active++
		}
		go func() {
			notBefore, err := s.runJob(ctx, task.DID, q)
			s.ended <- jobEnd{q.Lane, task.DID, notBefore, err}
		}()
		return now, nil
	}
	return time.Time{}, err
}
