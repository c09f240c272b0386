package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"
)

// Failed is closed once a write has failed. The store then takes no more
// writes, calls under way may never return, and the process should exit.
func (s *Store) Failed() <-chan struct{} { return s.working.Done() }

// Err returns the failure that stopped the store, or nil.
func (s *Store) Err() error { return context.Cause(s.working) }

func (s *Store) fail(cause error) error {
	s.setFailure(fmt.Errorf("a write to the store in %s failed: %w", s.dir, brief(cause)))
	return s.Err()
}

// halt fails the store from inside Pebble, and never returns to it. Pebble would
// end the process with a panic that cannot be recovered.
func (s *Store) halt(cause error) {
	_ = s.fail(cause)
	select {}
}

// maxFailedReads is how often in a row a compaction may fail to read, in case the fault passes.
const maxFailedReads = 3

func (s *Store) listener() *pebble.EventListener {
	var failedReads atomic.Int64 // since the last compaction that worked
	return &pebble.EventListener{
		CompactionEnd: func(info pebble.CompactionInfo) {
			if info.Err == nil {
				failedReads.Store(0)
			}
		},
		BackgroundError: func(err error) {
			var cause *fs.PathError
			if errors.As(err, &cause) && cause.Op == "read" && failedReads.Add(1) <= maxFailedReads {
				s.opts.Logger.Warn("a read failed, and is tried again", zap.Error(cause))
				return
			}
			// Pebble would retry for ever on a full disk. And a writer that waits for
			// a compaction would for ever hold up the mending that the compaction needs.
			if pebble.ExtractDataCorruptionInfo(err) == nil || s.stalled.Load() {
				_ = s.fail(err)
				return
			}
			select {
			case s.damagedTables <- brief(err):
			default: // Pebble will meet it again
			}
		},
		// Whoever gets the error has the table mended. Without this function Pebble ends the process.
		DataCorruption:  func(pebble.DataCorruptionInfo) {},
		WALCreated:      func(pebble.WALCreateInfo) { s.newLog.Store(true) },
		WriteStallBegin: func(info pebble.WriteStallBeginInfo) { s.stalled.Store(strings.HasPrefix(info.Reason, "L0")) },
		WriteStallEnd:   func() { s.stalled.Store(false) },
	}
}

type pebbleLogger struct{ s *Store }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.s.opts.Logger.Debug(firstLine(fmt.Sprintf(format, args...)))
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.s.opts.Logger.Error(firstLine(fmt.Sprintf(format, args...)))
}

func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.s.halt(errors.New(firstLine(fmt.Sprintf(format, args...))))
}

// A haltingFile is a write-ahead log. It halts the store when it cannot be written.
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
