package archive

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"
)

// An operation is a kind of work on the destination that can fail by itself:
// a full disk refuses writes and still takes deletions.
type operation string

const (
	opWrite      operation = "write"
	opDelete     operation = "delete"
	opCheckpoint operation = "checkpoint"
	opRestore    operation = "restore"
	opHandOver   operation = "handover"
)

// health follows the failures of each operation, for the log, the metrics and the back-off.
type health struct {
	mu      sync.Mutex
	streaks map[operation]*streak
}

type streak struct {
	failures     int
	last, logged time.Time
}

// report notes how an operation ended. An outage is logged once a minute.
func (a *Archiver) report(op operation, err error) {
	a.health.mu.Lock()
	defer a.health.mu.Unlock()
	s := a.health.streaks[op]
	if err == nil {
		if s != nil {
			delete(a.health.streaks, op)
			a.metrics.failing.WithLabelValues(string(op)).Set(0)
			a.log.Info("the archive destination works again", zap.String("op", string(op)), zap.Int("failures", s.failures))
		}
		return
	}
	if s == nil {
		s = new(streak)
		a.health.streaks[op] = s
	}
	s.failures, s.last = s.failures+1, time.Now()
	a.metrics.errors.WithLabelValues(string(op)).Inc()
	a.metrics.failing.WithLabelValues(string(op)).Set(1)
	if s.last.Sub(s.logged) < a.ticks(60) {
		return
	}
	s.logged = s.last
	if op == opRestore {
		a.log.Error("cannot read the bucket, and the backfill waits for it; to start without it, leave out --archive-url", zap.Error(err))
	} else {
		a.log.Warn("the archive destination fails; the work stays queued", zap.String("op", string(op)), zap.Error(err))
	}
}

// outageFailures is how many failures in a row are taken for an outage, and not for one file's fault.
const outageFailures = 3

// outage reports whether an operation keeps failing, and if so when to try it again.
func (a *Archiver) outage(op operation) (down bool, retry time.Time) {
	a.health.mu.Lock()
	defer a.health.mu.Unlock()
	s := a.health.streaks[op]
	if s == nil || s.failures < outageFailures {
		return false, retry
	}
	return true, s.last.Add(a.backoff(s.failures - outageFailures))
}

// backoff doubles from half a tick to eight.
func (a *Archiver) backoff(failures int) time.Duration { return a.tick / 2 << min(failures, 4) }

func (a *Archiver) ticks(n int) time.Duration { return time.Duration(n) * a.tick }

// persist repeats an operation until it works. Its errors are the store's and the context's.
func (a *Archiver) persist(ctx context.Context, op operation, try func() error) error {
	for failures := 0; ; failures++ {
		err := try()
		if isFatal(err) {
			return err
		} else if ctx.Err() != nil {
			return ctx.Err()
		}
		if a.report(op, err); err == nil {
			return nil
		}
		if err := sleep(ctx, a.backoff(failures)); err != nil {
			return err
		}
	}
}

// fileAttempts is how often one file may fail while the destination as a whole answers.
const fileAttempts = 5

// insist is persist for one file, which must not hold up all others for ever. It
// outlasts any outage, and returns the failure if only this file keeps failing.
func (a *Archiver) insist(ctx context.Context, op operation, try func() error) (failure, err error) {
	attempts := 0
	err = a.persist(ctx, op, func() error {
		if failure = try(); failure == nil || isFatal(failure) {
			return failure
		}
		if _, err := a.dest.Checkpoints(ctx); err == nil {
			attempts++
		}
		if attempts >= fileAttempts {
			return nil
		}
		return failure
	})
	return failure, err
}

func sleep(ctx context.Context, d time.Duration) error {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-ctx.Done():
	case <-t.C:
	}
	return ctx.Err()
}
