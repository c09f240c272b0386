package plc

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/starmirror/starmirror/network"
)

const (
	// memory covers the block cache and the memtables, which Pebble takes out of it.
	memory       = 16 << 20
	memtableSize = 4 << 20
	// progressKey is no DID's, as it has another length.
	progressKey = "progress"
)

// progress is written in one batch with the entries, so whatever a crash leaves is a state that the copy once had.
type progress struct {
	// Of says what this is a copy of.
	Of         string   `json:"of"`
	At         position `json:"at"`
	Operations int64    `json:"operations"`
}

var (
	// errUnusable says that the files are to be deleted.
	errUnusable = errors.New("the copy's files cannot be used")
	// errStuck says that Pebble cannot go on, and cannot be closed either.
	errStuck = errors.New("the copy's files cannot be written")
)

// A database is the copy's files. It keeps Pebble's failures, which would end the process, to itself.
type database struct {
	db *pebble.DB
	// damaged and stuck are each set at most once, from any goroutine.
	damaged, stuck failure
}

type failure struct {
	once sync.Once
	came chan struct{}
	err  error
}

func (f *failure) set(err error) {
	f.once.Do(func() {
		f.err = err
		close(f.came)
	})
}

func (f *failure) get() error {
	select {
	case <-f.came:
		return f.err
	default:
		return nil
	}
}

// unlocked takes no lock, which an opening that failed could never give back. The store's lock covers the whole data folder.
type unlocked struct{ vfs.FS }

func (unlocked) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

// openDatabase fails with errUnusable, also if the files are a copy of something else.
func openDatabase(fs vfs.FS, dir, of string) (*database, progress, error) {
	d, p := new(database), progress{Of: of}
	d.damaged.came, d.stuck.came = make(chan struct{}), make(chan struct{})
	opts := &pebble.Options{
		// There is no log, as the export can be read again.
		FS: unlocked{fs}, Logger: d, DisableWAL: true, FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize: memory, MemTableSize: memtableSize, MaxOpenFiles: 256,
		EventListener: &pebble.EventListener{
			DataCorruption: func(info pebble.DataCorruptionInfo) { d.noteDamage(info.Details) },
			BackgroundError: func(err error) {
				if !pebble.IsCorruptionError(err) {
					d.Fatalf("%v", err) // or else a full disk is tried again without a pause
				}
				d.noteDamage(err)
			},
		},
	}
	err := d.guard(func() (err error) {
		d.db, err = pebble.Open(dir, opts)
		return err
	})
	if err != nil {
		return nil, p, fmt.Errorf("%w: %.200v", errUnusable, err)
	}
	d.read([]byte(progressKey), func(value []byte) {
		if json.Unmarshal(value, &p) != nil || p.Of != of {
			d.noteDamage(errors.New("they are of another directory, shard or version"))
		}
	})
	if err := d.damaged.get(); err != nil {
		return nil, p, cmp.Or(d.close(), err)
	}
	return d, p, nil
}

func (d *database) noteDamage(err error) { d.damaged.set(fmt.Errorf("%w: %.200v", errUnusable, err)) }

// Infof is for Pebble, whose messages are of no use to an operator.
func (*database) Infof(string, ...any) {}

// Errorf is for Pebble, which reports each failure that matters in another way too.
func (*database) Errorf(string, ...any) {}

// Fatalf is for Pebble, and must not return.
func (d *database) Fatalf(format string, args ...any) {
	d.stuck.set(fmt.Errorf("%w: %.200s", errStuck, fmt.Sprintf(format, args...)))
	select {}
}

// guard runs a call that may panic, or wait for ever behind Fatalf.
func (d *database) guard(call func() error) error {
	done := make(chan error, 1)
	go func() {
		defer func() {
			if cause := recover(); cause != nil {
				d.Fatalf("%v", cause)
			}
		}()
		done <- call()
	}()
	select {
	case err := <-done:
		return err
	case <-d.stuck.came:
		return d.stuck.err
	}
}

// err returns why the database is of no more use, if so.
func (d *database) err() error { return cmp.Or(d.stuck.get(), d.damaged.get()) }

// read calls use if the key has a value.
func (d *database) read(key []byte, use func(value []byte)) {
	value, closer, err := d.db.Get(key)
	if err == nil {
		defer closer.Close()
		use(value)
	} else if pebble.IsCorruptionError(err) || string(key) == progressKey && !errors.Is(err, pebble.ErrNotFound) {
		d.noteDamage(err)
	}
}

func (d *database) identity(did []byte) (id network.Identity, ok bool) {
	d.read(did, func(entry []byte) { id, ok = unpackEntry(entry) })
	return id, ok
}

func (d *database) write(changes []change, p progress) error {
	note, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return d.guard(func() error {
		batch := d.db.NewBatch()
		defer batch.Close()
		// Only a batch with an index can fail to take a write.
		for _, c := range changes {
			if c.did != nil && c.entry != nil {
				_ = batch.Set(c.did, c.entry, nil)
			} else if c.did != nil {
				_ = batch.Delete(c.did, nil)
			}
		}
		_ = batch.Set([]byte(progressKey), note, nil)
		return batch.Commit(pebble.NoSync)
	})
}

// save makes what was written outlast a crash.
func (d *database) save() error { return d.guard(d.db.Flush) }

// close saves first. It fails only with errStuck.
func (d *database) close() error {
	if d.err() == nil {
		_ = d.save()
	}
	if d.stuck.get() == nil {
		_ = d.guard(d.db.Close)
	}
	return d.stuck.get()
}
