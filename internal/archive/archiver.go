package archive

import (
	"cmp"
	"context"
	"errors"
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

	log     *zap.Logger
	metrics metrics
	health  health

	// listsChanged brings the next checkpoint forward, as no replay would bring back an operator's word.
	listsChanged atomic.Bool
}

// New prepares an archiver, without touching a bucket. Call it after mirror.New and before Mirror.Run.
func New(cfg Config) (*Archiver, error) {
	if cfg.Store == nil || cfg.Mirror == nil || cfg.Destination == nil {
		return nil, errors.New("archive: Store, Mirror and Destination are required")
	}
	s := cfg.Settings
	a := &Archiver{
		store: cfg.Store, mirror: cfg.Mirror, dest: cfg.Destination, local: localFolder(s),
		shared: s.ArchiveURL.Bucket != "", share: shard.Share{Index: s.Shard.Index, Count: max(s.Shard.Count, 1)},
		interval: s.ArchiveInterval, settings: s, options: star.Options{TempDir: cfg.TempDir, Level: s.CompressionLevel},
		tick: cmp.Or(cfg.Tick, time.Second), log: cmp.Or(cfg.Logger, zap.NewNop()),
		metrics: newMetrics(cfg.Metrics), health: health{streaks: map[operation]*streak{}},
	}
	if err := a.local.clean(); err != nil {
		a.log.Warn("cannot remove unfinished packs", zap.Error(err))
	}
	return a, nil
}

// Run works beside Mirror.Run until ctx ends, and then returns nil. Any error
// is one of the store's. Run may be called once.
func (a *Archiver) Run(ctx context.Context) error {
	g, running := errgroup.WithContext(ctx)
	g.Go(func() error { return newQueue(a).run(running, false) })
	if err := g.Wait(); ctx.Err() == nil || !errors.Is(err, ctx.Err()) {
		return err
	}
	return nil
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
