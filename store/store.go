package store

import (
	"cmp"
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

	logs *replayFS

	// gate is closed while a table is mended. Each write holds it open, and each read but a scan of records.
	gate             sync.RWMutex
	mending, stalled atomic.Bool
	// mends counts the mendings. What was read before one may be gone after it.
	mends          atomic.Uint64
	damage         atomic.Pointer[damageState]
	damagedTables  chan error
	mended, erased chan struct{}
	stop           context.CancelFunc
	background     sync.WaitGroup

	// decisionsMu guards the file of decisions, and decided, its length.
	decisionsMu sync.Mutex
	decided     int64
	// syncMu guards the numbers of the last sync begun and the last one done, and the file of that.
	syncMu        sync.Mutex
	syncs, synced int64
	syncedFile    vfs.File
	newLog        atomic.Bool

	opened   atomic.Bool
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
	s := &Store{
		dir: dir, opts: opts, heads: newHeadCache(opts.CacheSize), logs: &replayFS{FS: opts.FS}, jobs: map[Queue]*floor{},
		failed: make(chan struct{}), damagedTables: make(chan error, 1), mended: make(chan struct{}, 1), erased: make(chan struct{}, 1),
	}
	s.loadBatches.Keep = 2
	if err := s.claimFolder(); err != nil {
		return nil, err
	}
	s.tables = s.pebbleOptions()
	if err := s.recover(); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the store in %s: %w", dir, cmp.Or(s.Err(), err)), s.release())
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	if !opts.ReadOnly {
		s.background.Go(func() { s.runMends(ctx) })
		s.background.Go(func() { s.runPurges(ctx) })
	}
	s.opened.Store(true)
	return s, nil
}

// recover opens the database, makes up for damage, and frees what a crash left behind.
func (s *Store) recover() error {
	if err := s.loadDamage(); err != nil {
		return err
	}
	damaged, err := s.openDatabase()
	if err == nil && !s.opts.ReadOnly {
		err = s.makeRoom()
	}
	s.logs.done = true
	if err != nil {
		return err
	}
	if s.opts.ReadOnly {
		// The rest of a damaged store is still worth reading.
		if err := cmp.Or(s.checkSyncs(), s.loadState()); len(damaged) == 0 && !IsDamage(err) {
			return err
		}
		return nil
	}
	if err := s.openSyncedFile(); err != nil {
		return err
	}
	// A rebuild would wipe the traces of lost writes, so they are looked for first.
	err = s.checkSyncs()
	if IsDamage(err) {
		err = errors.Join(err, s.changeDamage(func(d *damageState) { d.Outdated = true }))
	}
	for _, err := range append(damaged, err) {
		if err != nil && !s.mendAfter(err) {
			return err
		}
	}
	decisions := func() error { return s.loadDecisions(false) }
	for _, step := range []func() error{s.rebuild, s.loadState, decisions, s.freeLooseSlots} {
		if err := s.read(step); err != nil {
			return err
		}
	}
	return nil
}

// loadState reads what the store keeps in memory.
func (s *Store) loadState() error {
	var totals tally
	if err := get(s.db, []byte(totalsKey), totals.MergeNewer); err != nil {
		return err
	}
	s.mu.Lock()
	s.totals = totals
	s.archive.lower([]byte{prefixArchive})
	s.mu.Unlock()
	s.slotLimit = 1
	err := get(s.db, []byte(slotLimitKey), func(value []byte) error {
		s.slotLimit = binary.BigEndian.Uint64(value)
		return nil
	})
	s.nextSlot = s.slotLimit
	erased, erasedErr := firstKey(s.db, []byte{prefixErased}, []byte{prefixErased + 1})
	if erased != nil {
		s.wakePurge()
	}
	return cmp.Or(err, erasedErr, s.findQueues(), s.findDivergences())
}

// Close syncs and closes the store. Views and loaders must be closed first.
func (s *Store) Close() error {
	s.stop()
	if s.Err() == nil && !s.opts.ReadOnly {
		done := make(chan struct{})
		go func() {
			defer close(done)
			s.background.Wait()
			ctx, cancel := context.WithTimeout(context.Background(), purgeDelay)
			defer cancel()
			_, _ = s.purge(ctx) // the next start does the rest
			if s.Sync() == nil {
				_ = s.syncedFile.Sync()
			}
		}()
		select {
		case <-done:
		case <-s.failed:
		}
	}
	return errors.Join(s.Err(), s.release())
}

func (s *Store) release() (err error) {
	// After a failed write Pebble may hold its own locks for good.
	if s.db != nil && s.Err() == nil {
		s.opened.Store(false)
		err = s.db.Close()
	}
	if s.syncedFile != nil && s.Err() == nil {
		err = errors.Join(err, s.syncedFile.Close())
	}
	return errors.Join(err, s.lock.Close())
}

// apply commits and closes b.
func (s *Store) apply(b *pebble.Batch, opts *pebble.WriteOptions) error {
	if err := s.commit(b, opts); err != nil {
		return err
	}
	return b.Close()
}

func (s *Store) writable() error {
	if s.opts.ReadOnly {
		return ErrReadOnly
	}
	return s.Err()
}

// commit is the way of every write.
func (s *Store) commit(b *pebble.Batch, opts *pebble.WriteOptions) (err error) {
	if err := s.writable(); err != nil {
		return err
	}
	if err := b.Commit(opts); err != nil {
		return s.fail(err)
	}
	// Each log gets a number, so that none can go missing unnoticed.
	if s.newLog.Load() && s.newLog.Swap(false) {
		_, err = s.countSync()
	}
	return err
}

func (s *Store) set(key, value []byte, opts *pebble.WriteOptions) error {
	b := s.db.NewBatch()
	_ = b.Set(key, value, nil)
	return s.apply(b, opts)
}

// Compact rewrites the whole store in its smallest form.
func (s *Store) Compact(ctx context.Context) error {
	if s.opts.ReadOnly {
		return ErrReadOnly
	}
	for {
		if err := brief(s.db.Compact(ctx, []byte{0}, []byte{0xff}, true)); !s.mendAfter(err) {
			return err
		}
	}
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
		return brief(err)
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
			return brief(err)
		}
		if err := visit(it.Key(), value); err != nil {
			return unlessStop(err)
		}
	}
	return brief(it.Error())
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
