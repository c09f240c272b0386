package archive

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/clock"
)

// An Op is a kind of work on the files that can fail by itself:
// a full disk refuses writes and still takes deletions.
type Op string

// The operations.
const (
	OpWrite      Op = "write"
	OpDelete     Op = "delete"
	OpCheckpoint Op = "checkpoint"
	OpRestore    Op = "restore"
	OpHandOver   Op = "handover"
)

// Health follows the failures of each operation, for the log, the metrics and the back-off.
type Health struct {
	tick    time.Duration
	log     *zap.Logger
	errors  *prometheus.CounterVec
	failing *prometheus.GaugeVec

	mu      sync.Mutex // guards streaks
	streaks map[Op]streak
}

type streak struct {
	failures     int
	last, logged time.Time
}

// NewHealth registers its metrics.
func NewHealth(tick time.Duration, log *zap.Logger, r prometheus.Registerer) *Health {
	h := &Health{tick: tick, log: log, streaks: map[Op]streak{}}
	h.errors = promauto.With(r).NewCounterVec(prometheus.CounterOpts{
		Name: metricPrefix + "errors_total", Help: "Failed operations on the archive folder or bucket."}, []string{"op"})
	h.failing = promauto.With(r).NewGaugeVec(prometheus.GaugeOpts{
		Name: metricPrefix + "failing", Help: "1 if the last operation of its kind failed."}, []string{"op"})
	for _, op := range []Op{OpWrite, OpDelete, OpCheckpoint, OpRestore, OpHandOver} {
		h.errors.WithLabelValues(string(op))
		h.failing.WithLabelValues(string(op))
	}
	return h
}

// Report notes how an operation ended, unless its context cut it off. An outage is logged once a minute.
func (h *Health) Report(ctx context.Context, op Op, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := h.streaks[op]
	if err == nil && s.failures > 0 {
		delete(h.streaks, op)
		h.failing.WithLabelValues(string(op)).Set(0)
		h.log.Info("the archive destination works again", zap.String("op", string(op)), zap.Int("failures", s.failures))
	}
	if err == nil || ctx.Err() != nil {
		return
	}
	s.failures, s.last = s.failures+1, time.Now()
	h.errors.WithLabelValues(string(op)).Inc()
	h.failing.WithLabelValues(string(op)).Set(1)
	switch {
	case s.last.Sub(s.logged) < 60*h.tick:
	case op == OpRestore:
		s.logged = s.last
		h.log.Error("cannot read the bucket, and the backfill waits for it; to start without it, leave out --archive-url", zap.Error(err))
	default:
		s.logged = s.last
		h.log.Warn("the archive destination fails; the work stays queued", zap.String("op", string(op)), zap.Error(err))
	}
	h.streaks[op] = s
}

// Outage reports whether an operation keeps failing, and if so when to try it again.
func (h *Health) Outage(op Op) (down bool, retry time.Time) {
	const tolerated = 2 // so many failures in a row may be one file's fault
	h.mu.Lock()
	defer h.mu.Unlock()
	s := h.streaks[op]
	return s.failures > tolerated, s.last.Add(h.Backoff(s.failures - tolerated))
}

// Backoff doubles from half a tick to eight.
func (h *Health) Backoff(failures int) time.Duration {
	return clock.Backoff(failures, h.tick/2, 8*h.tick)
}

// Persist repeats an operation until it works. Its only error is the context's.
func (h *Health) Persist(ctx context.Context, op Op, try func(context.Context) error) error {
	for failures := 0; clock.Sleep(ctx, h.Backoff(failures)) == nil; failures++ {
		err := try(ctx)
		h.Report(ctx, op, err)
		if err == nil {
			break
		}
	}
	return ctx.Err()
}

const metricPrefix = "starmirror_archive_"

// Counter registers one of the archive's metrics.
func Counter(r prometheus.Registerer, name, help string) prometheus.Counter {
	return promauto.With(r).NewCounter(prometheus.CounterOpts{Name: metricPrefix + name, Help: help})
}

// Gauge registers a metric that is computed when it is read.
func Gauge(r prometheus.Registerer, name, help string, value func() float64) {
	promauto.With(r).NewGaugeFunc(prometheus.GaugeOpts{Name: metricPrefix + name, Help: help}, value)
}
