package mirror

import (
	"context"
	"errors"
	"hash/maphash"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/starmirror/starmirror/internal/kept"
	"github.com/starmirror/starmirror/store"
)

// A Mirror keeps one store up to date. Its methods are safe for concurrent use.
type Mirror struct {
	cfg   Config
	store *store.Store
	log   *zap.Logger
	// accountLog takes each hiding and erasure.
	accountLog *zap.Logger

	// kept is nil without Config.KeptDir.
	kept *kept.Folder

	workers []*worker
	seed    maphash.Seed
	// laneSalt keeps anyone from choosing a host name that shares another's lane.
	laneSalt uint64
	// queueRoom holds back the socket while the workers' queues are full.
	queueRoom   *semaphore.Weighted
	queuedBytes atomic.Int64
	parkedBytes atomic.Int64

	// followed has the DIDs that the operator named, so that others cost no read.
	followed sync.Map

	stream     *stream
	reconciler *reconciler
	// forwardRoom has a token for each task that is in forwards or under way.
	forwards    chan forwardTask
	forwardRoom chan struct{}
	// fillTurns has a token for each download that is being hashed and stored. With all
	// of them at it together, the stream and the readers would wait behind them for a core.
	fillTurns chan struct{}
	// restore is replaced, never changed. restoreMu orders the replacements.
	restore   atomic.Pointer[restoreState]
	restoreMu sync.Mutex

	// losses is replaced, never changed.
	losses      atomic.Pointer[[]HostLoss]
	goneChanged signal

	routineJobs, urgentJobs signal
	counts                  counts
}

const laneSaltNote = store.Note[uint64]("lane-salt")

// New prepares a mirror of the store. Reads are answered at once; nothing
// touches the network before Run.
func New(s *store.Store, cfg Config) (*Mirror, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	m := &Mirror{
		cfg: cfg, store: s, log: cfg.Logger, accountLog: cfg.Logger.Named("account"), goneChanged: newSignal(), seed: maphash.MakeSeed(),
		queueRoom: semaphore.NewWeighted(maxQueuedBytes), forwards: make(chan forwardTask, maxWaitingForwards),
		forwardRoom: make(chan struct{}, maxWaitingForwards), routineJobs: newSignal(), urgentJobs: newSignal(),
		fillTurns: make(chan struct{}, max(runtime.GOMAXPROCS(0)/2, 1)),
	}
	if cfg.KeptDir != "" {
		m.kept = kept.Open(cfg.KeptDir, kept.Limits{})
	}
	// Among busy threads each worker gets one share of the cores, and two shares are too few.
	for range min(max(runtime.GOMAXPROCS(0), 4), 32) {
		m.workers = append(m.workers, newWorker(m))
	}
	for _, step := range []func() error{m.loadSalt, m.loadReconciler, m.loadRestore, m.loadStream, m.loadFollowed, m.markLostEvents, s.Sync} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return m, nil
}

func (m *Mirror) loadSalt() (err error) {
	if m.laneSalt, err = laneSaltNote.Load(m.store); err != nil || m.laneSalt != 0 {
		return err
	}
	m.laneSalt = rand.Uint64() | 1
	return laneSaltNote.Save(m.store, m.laneSalt)
}

// Run follows the stream and does the background work until ctx ends. It then
// applies the events that it has read, saves the cursor and returns nil.
// Any error is one of the store's. Run may be called once.
func (m *Mirror) Run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	g, ctx := errgroup.WithContext(ctx)
	start := func(run func(context.Context) error) {
		g.Go(func() error {
			err := run(ctx)
			if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
				return nil
			}
			return err
		})
	}
	// The workers outlive the subscription, to finish what it has queued.
	unsubscribed := make(chan struct{})
	start(func(ctx context.Context) error {
		defer close(unsubscribed)
		return m.stream.follow(ctx)
	})
	for _, w := range m.workers {
		g.Go(func() error { return w.run(unsubscribed) })
	}
	start(m.stream.keepCursor)
	start(m.runForwards)
	start(newScheduler(m, true).run)
	start(newScheduler(m, false).run)
	start(m.reconciler.run)
	start(m.runAudits)
	start(m.watchGone)
	done := make(chan error, 1)
	go func() {
		err := g.Wait()
		if err == nil {
			err = m.stream.save()
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-m.store.Failed():
		return m.store.Err() // goroutines may be stuck inside the store, so they are not waited for
	}
}

func (m *Mirror) workerOf(did string) *worker {
	return m.workers[maphash.String(m.seed, did)%uint64(len(m.workers))]
}

// update changes one repo in one batch, in order with its events.
func (m *Mirror) update(did string, change func(*worker, *store.Head) error) error {
	w := m.workerOf(did)
	w.mu.Lock()
	defer w.mu.Unlock()
	h, err := w.batch.Head(did)
	if err == nil {
		err = change(w, h)
	}
	return w.commit(err)
}

func (m *Mirror) ticks(n int) time.Duration { return time.Duration(n) * m.cfg.Tick }

// A signal wakes one goroutine. Sends that it has not yet seen count as one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// sleep waits for d, or for a signal, which may be nil.
func sleep(ctx context.Context, d time.Duration, early signal) error {
	if d > 0 {
		t := time.NewTimer(d)
		defer t.Stop()
		select {
		case <-ctx.Done():
		case <-t.C:
		case <-early:
		}
	}
	return ctx.Err()
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}
