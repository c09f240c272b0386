package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/pool"
)

// Options tune a store. The zero value is usable.
type Options struct {
	// CacheSize bounds the block cache and the write buffers together. The default is 256 MiB.
	CacheSize int64
	// MaxDivergences caps the divergence log. The default is 50,000.
	MaxDivergences uint64
	// ReadOnly opens an existing store or backup, and changes nothing in its folder.
	// Several readers may have it open together, but not along with a writer.
	ReadOnly bool
	// FS replaces the operating system's file system.
	FS     vfs.FS
	Logger *zap.Logger
}

// A Store is an open database.
type Store struct {
	db   *pebble.DB
	lock *pebble.Lock
	dir  string
	opts Options
	// tables holds the options that Pebble runs with, for the tables that a Loader writes.
	tables *pebble.Options
	heads  headCache
	// loadBatches keeps the large batches of loaders apart from Pebble's pool of small ones.
	loadBatches pool.Pool[pebble.Batch]

	opened atomic.Bool
	// stuckOn is the damage that a compaction has met, and will meet again.
	stuckOn  atomic.Pointer[error]
	failOnce sync.Once
	failed   chan struct{}
	failure  error // set before failed is closed

	lastDivergence atomic.Uint64
	// trimMu guards trimmed, the highest ID that the cap has taken from the log.
	trimMu  sync.Mutex
	trimmed uint64

	// slotMu guards the range of slots that a synced write has reserved.
	slotMu              sync.Mutex
	nextSlot, slotLimit uint64

	// mu guards what follows. It is never held across a read or write of the database.
	mu      sync.Mutex
	totals  tally
	jobs    map[Queue]*floor
	archive floor
}

// Open opens the store in dir, or creates one. It refuses a store that another
// process has open, and leaves one of a newer format untouched.
func Open(dir string, opts Options) (*Store, error) {
	if opts.CacheSize <= 0 {
		opts.CacheSize = 256 << 20
	}
	if opts.MaxDivergences == 0 {
		opts.MaxDivergences = 50_000
	}
	if opts.FS == nil {
		opts.FS = vfs.Default
	}
	if opts.Logger == nil {
		opts.Logger = zap.NewNop()
	}
	s := &Store{dir: dir, opts: opts, heads: newHeadCache(opts.CacheSize), failed: make(chan struct{}), jobs: map[Queue]*floor{}}
	s.loadBatches.Keep = 2
	if err := s.claimFolder(); err != nil {
		return nil, err
	}
	s.tables = s.pebbleOptions()
	db, err := pebble.Open(dir, s.tables)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening the store in %s: %w", dir, err), s.lock.Close())
	}
	s.db = db
	if err := s.recover(); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the store in %s: %w", dir, err), s.Close())
	}
	s.opened.Store(true)
	return s, nil
}

// recover rebuilds the state in memory, and frees what a crash left behind.
func (s *Store) recover() error {
	if err := get(s.db, []byte(totalsKey), s.totals.MergeNewer); err != nil {
		return err
	}
	s.slotLimit = 1
	err := get(s.db, []byte(slotLimitKey), func(value []byte) error {
		s.slotLimit = binary.BigEndian.Uint64(value)
		return nil
	})
	if err != nil {
		return err
	}
	s.nextSlot = s.slotLimit
	for _, step := range []func() error{s.findQueues, s.findDivergences, s.freeLooseSlots} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// Close syncs and closes the store. Views and loaders must be closed first.
func (s *Store) Close() error {
	if err := s.Err(); err != nil {
		// After a failed write Pebble may hold its own locks for good.
		return errors.Join(err, s.lock.Close())
	}
	s.opened.Store(false)
	return errors.Join(s.db.Close(), s.lock.Close())
}

// apply commits and closes b.
func (s *Store) apply(b *pebble.Batch, opts *pebble.WriteOptions) error {
	if err := s.commit(b, opts); err != nil {
		return err
	}
	return b.Close()
}

// commit is the way of every write.
func (s *Store) commit(b *pebble.Batch, opts *pebble.WriteOptions) error {
	if err := s.Err(); err != nil {
		return err
	}
	if s.opts.ReadOnly {
		return ErrReadOnly
	}
	if err := b.Commit(opts); err != nil {
		return s.fail(err)
	}
	return nil
}

func (s *Store) set(key, value []byte, opts *pebble.WriteOptions) error {
	b := s.db.NewBatch()
	_ = b.Set(key, value, nil)
	return s.apply(b, opts)
}

// Sync makes all earlier writes durable.
func (s *Store) Sync() error {
	b := s.db.NewBatch()
	_ = b.LogData(nil, nil)
	return s.apply(b, pebble.Sync)
}

// Compact rewrites the whole store in its smallest form.
func (s *Store) Compact(ctx context.Context) error {
	if s.opts.ReadOnly {
		return ErrReadOnly
	}
	return s.db.Compact(ctx, []byte{0}, []byte{0xff}, true)
}

// DiskUsage returns the bytes that the store's files take.
func (s *Store) DiskUsage() uint64 { return s.db.Metrics().DiskSpaceUsage() }

// get passes the value of key to use. A missing key is no error.
func get(r pebble.Reader, key []byte, use func(value []byte) error) error {
	value, closer, err := r.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	defer closer.Close()
	return use(value)
}

// errStop ends a scan early without an error.
var errStop = errors.New("stop")

func unlessStop(err error) error {
	if errors.Is(err, errStop) {
		return nil
	}
	return err
}

// scan visits the keys in [from, to), upwards or downwards.
func scan(r pebble.Reader, from, to []byte, reverse bool, visit func(key, value []byte) error) error {
	it, err := r.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return err
	}
	defer it.Close()
	first, next := it.First, it.Next
	if reverse {
		first, next = it.Last, it.Prev
	}
	for ok := first(); ok; ok = next() {
		value, err := it.ValueAndErr()
		if err != nil {
			return err
		}
		if err := visit(it.Key(), value); err != nil {
			return unlessStop(err)
		}
	}
	return it.Error()
}

func scanPrefix(r pebble.Reader, prefix []byte, visit func(key, value []byte) error) error {
	return scan(r, prefix, prefixEnd(prefix), false, visit)
}

// firstKey returns a copy of the least key in [from, to), or nil.
func firstKey(r pebble.Reader, from, to []byte) (first []byte, err error) {
	err = scan(r, from, to, false, func(key, _ []byte) error {
		first = append(first, key...)
		return errStop
	})
	return first, err
}
