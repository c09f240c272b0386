package store

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"
)

// errDamaged marks a stored value that cannot be decoded.
var errDamaged = errors.New("damaged")

// IsDamage reports whether an error is due to damage in the store's files.
func IsDamage(err error) bool { return pebble.IsCorruptionError(err) || errors.Is(err, errDamaged) }

// Failed is closed once a write has failed. The store then takes no more
// writes, calls under way may never return, and the process should exit.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Err returns the failure that stopped the store, or nil.
func (s *Store) Err() error {
	select {
	case <-s.failed:
		return s.failure
	default:
		return nil
	}
}

func (s *Store) fail(cause error) error {
	s.failOnce.Do(func() {
		s.failure = fmt.Errorf("a write to the store in %s failed: %w", s.dir, cause)
		close(s.failed)
	})
	return s.failure
}

// halt fails the store from inside Pebble, and never returns to it. Pebble would
// end the process with a panic that cannot be recovered.
func (s *Store) halt(cause error) {
	_ = s.fail(cause)
	select {}
}

func (s *Store) listener() *pebble.EventListener {
	return &pebble.EventListener{
		BackgroundError: func(err error) {
			if pebble.IsCorruptionError(err) {
				s.stuckOn.Store(&err)
			} else {
				_ = s.fail(err) // Pebble would retry for ever on a full disk
			}
		},
		// Damaged records are downloaded again, so the store goes on for as long as it can take writes.
		DataCorruption: func(info pebble.DataCorruptionInfo) {
			s.opts.Logger.Error("a table of the store is damaged", zap.String("file", info.Path), zap.Error(info.Details))
		},
		WriteStallBegin: func(pebble.WriteStallBeginInfo) {
			if cause := s.stuckOn.Load(); cause != nil {
				_ = s.fail(*cause)
			}
		},
	}
}

type pebbleLogger struct{ s *Store }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.s.opts.Logger.Sugar().Debugf(format, args...)
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.s.opts.Logger.Sugar().Errorf(format, args...)
}

func (l pebbleLogger) Fatalf(format string, args ...any) { l.s.halt(fmt.Errorf(format, args...)) }

// A haltingFS halts the store when its write-ahead log cannot be written.
type haltingFS struct {
	vfs.FS
	s *Store
}

func (h haltingFS) Unwrap() vfs.FS { return h.FS }

func (h haltingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := h.FS.Create(name, category)
	return h.watch(name, f, err)
}

func (h haltingFS) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := h.FS.ReuseForWrite(old, name, category)
	return h.watch(name, f, err)
}

func (h haltingFS) watch(name string, f vfs.File, err error) (vfs.File, error) {
	// A backup's copy of the log lies elsewhere, and its failure is only the backup's.
	if !strings.HasSuffix(name, ".log") || name != h.PathJoin(h.s.dir, h.PathBase(name)) {
		return f, err
	}
	log := haltingFile{f, h.s}
	if log.check(err) != nil {
		return nil, err
	}
	return log, nil
}

type haltingFile struct {
	vfs.File
	s *Store
}

// check lets an error through only while Open, which reports it, is running.
func (f haltingFile) check(err error) error {
	if err != nil && f.s.opened.Load() {
		f.s.halt(err)
	}
	return err
}

func (f haltingFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	return n, f.check(err)
}

func (f haltingFile) Sync() error     { return f.check(f.File.Sync()) }
func (f haltingFile) SyncData() error { return f.check(f.File.SyncData()) }
func (f haltingFile) Close() error    { return f.check(f.File.Close()) }
