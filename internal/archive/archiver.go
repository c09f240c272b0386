package archive

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// Config sets up an Archiver. Store, Mirror and Destination are required.
type Config struct {
	Store *store.Store
	// Mirror must have Destination as its Packs, and the shard and archive interval of Settings.
	Mirror      *mirror.Mirror
	Destination Destination
	Settings    config.Config
	TempDir     string
	// Tick is the unit of all waits. The default is a second; tests shorten it.
	Tick    time.Duration
	Logger  *zap.Logger
	Metrics prometheus.Registerer
}

// An Archiver keeps a destination in line with a store.
type Archiver struct {
	store  *store.Store
	mirror *mirror.Mirror
	dest   Destination
	// local is the data folder's archives, whether or not that is the destination.
	local *folder
	// shared says that the destination is a bucket, which outlives the node and which others write to.
	shared   bool
	share    shard.Share
	interval time.Duration
	settings config.Config
	options  star.Options
	tick     time.Duration

	// packTurns has a token for each small pack that is being computed. Many may wait for an
	// fsync or a reply together, but with all computing, readers would wait behind them for a core.
	packTurns chan struct{}

	log     *zap.Logger
	metrics metrics
	health  health

	// listsChanged brings the next checkpoint forward, as no replay would bring back an operator's word.
	listsChanged atomic.Bool

	// The rest belongs to the goroutine that runs tend.
	state   state
	samples []sample
	// steady says that the bucket has all that a checkpoint of the share would claim.
	steady bool
	// collectDue says that the bucket may have hidden or kept copies for this node.
	collectDue bool
	// checkpointTook is how long the last checkpoint took.
	checkpointTook time.Duration
}

// New prepares an archiver, without touching a bucket. Call it after mirror.New and before Mirror.Run.
func New(cfg Config) (*Archiver, error) {
	if cfg.Store == nil || cfg.Mirror == nil || cfg.Destination == nil {
		return nil, errors.New("archive: Store, Mirror and Destination are required")
	}
	s := cfg.Settings
	a := &Archiver{
		store: cfg.Store, mirror: cfg.Mirror, dest: cfg.Destination, local: localFolder(s),
		shared: s.ArchiveURL.Bucket != "", share: s.Shard,
		interval: s.ArchiveInterval, settings: s, options: star.Options{TempDir: cfg.TempDir, Level: s.CompressionLevel},
		tick: cmp.Or(cfg.Tick, time.Second), log: cmp.Or(cfg.Logger, zap.NewNop()),
		metrics: newMetrics(cfg.Metrics), health: health{streaks: map[operation]*streak{}},
		packTurns: make(chan struct{}, max(runtime.GOMAXPROCS(0)/2, 1)),
	}
	if err := a.local.clean(); err != nil {
		a.log.Warn("cannot remove unfinished packs", zap.Error(err))
	}
	return a, a.plan()
}

// Run works beside Mirror.Run until ctx ends, and then returns nil. Any error
// is one of the store's. Run may be called once.
func (a *Archiver) Run(ctx context.Context) error {
	g, running := errgroup.WithContext(ctx)
	g.Go(func() error { return newQueue(a).run(running, false) })
	g.Go(func() error { return a.tend(running) })
	if err := g.Wait(); ctx.Err() == nil || !errors.Is(err, ctx.Err()) {
		return err
	}
	if !a.steady {
		return nil
	}
	return a.leave(context.WithoutCancel(ctx))
}

// tend does what a new destination or share calls for, and then keeps the checkpoints.
func (a *Archiver) tend(ctx context.Context) error {
	for _, step := range []func(context.Context) error{a.markAll, a.handOver, a.restore, a.dropLost} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	if a.steady = a.shared; !a.steady {
		return nil
	}
	return a.keepCheckpoints(ctx)
}

// leave writes the packs that are due and a last checkpoint, as far as a short
// time allows. If that fails, the checkpoint before it still holds.
func (a *Archiver) leave(ctx context.Context) error {
	if down, _ := a.outage(opWrite); !down {
		flush, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		if err := newQueue(a).run(flush, true); isFatal(err) {
			return err
		}
	}
	err := a.lastCheckpoint(ctx)
	// Any shard but the first may be one that a smaller cluster does without.
	if err != nil || a.share.Index == 0 || !a.leaveCopies(ctx) {
		return err
	}
	return a.lastCheckpoint(ctx) // which has the new owners look for the copies
}

func (a *Archiver) lastCheckpoint(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, min(3*time.Second+2*a.checkpointTook, 20*time.Second))
	defer cancel()
	_, err := a.checkpoint(ctx)
	if err != nil && !isFatal(err) {
		a.log.Warn("cannot write a last checkpoint; the one before it still holds", zap.Error(err))
		return nil
	}
	return err
}

// A storeError stops the archiver, where the destination's errors only delay it.
type storeError struct{ error }

func (e storeError) Unwrap() error { return e.error }

func fatal(err error) error {
	if err == nil {
		return nil
	}
	return storeError{err}
}

func isFatal(err error) bool { return errors.As(err, new(storeError)) }
