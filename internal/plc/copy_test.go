package plc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/network"
)

// A rig is a copy that can be restarted, and its directory.
type rig struct {
	*testing.T
	net    *simnet.Network
	client *network.Client
	cfg    Config
	copy   *Copy
	stop   func()
	// first is the cursor of the first request since the start.
	first atomic.Pointer[string]
}

func testConfig(tb testing.TB) Config {
	return Config{Dir: tb.TempDir(), Wanted: func() bool { return true }, DiskLow: func() bool { return false }, Tick: 5 * time.Millisecond, Logger: zap.NewNop()}
}

func runCopy(cfg Config) (c *Copy, stop func()) {
	c = New(cfg)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { c.Run(ctx) })
	return c, func() {
		cancel()
		running.Wait()
	}
}

func newRig(t *testing.T, accounts int) *rig {
	t.Parallel()
	r := &rig{T: t, cfg: testConfig(t), stop: func() {}}
	var err error
	r.net, err = simnet.Start(simnet.Config{Seed: 1})
	r.must(err)
	t.Cleanup(r.net.Close)
	r.net.NewAccounts(accounts, simnet.AccountConfig{})
	r.client, err = network.New(network.Config{PLC: r.net.PLCURL()})
	r.must(err)
	t.Cleanup(r.client.Close)
	r.cfg.Directory = r.net.PLCURL()
	r.cfg.Operations = func(ctx context.Context, after string, count int) ([]byte, error) {
		r.first.CompareAndSwap(nil, &after)
		return r.client.Operations(ctx, after, count)
	}
	t.Cleanup(func() { r.stop() })
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) start() {
	r.stop()
	r.first.Store(nil)
	r.copy, r.stop = runCopy(r.cfg)
}

func (r *rig) await(state State, operations int64) {
	r.Helper()
	testenv.Eventually(r, func() error {
		if s := r.copy.Status(); s.State != state || s.Operations < operations {
			return fmt.Errorf("%+v, want %s after %d operations", s, state, operations)
		}
		return nil
	})
}

// agrees waits until the copy says of each account what a look-up does.
func (r *rig) agrees() {
	r.Helper()
	testenv.Eventually(r, func() error {
		for _, a := range r.net.Accounts() {
			want, err := r.client.Resolve(r.Context(), a.DID())
			known := err == nil && (r.cfg.Shard.Count == 0 || r.cfg.Shard.Owns(a.DID()))
			if got, _, ok := r.copy.Identity(a.DID()); ok != known || ok && got != want {
				return fmt.Errorf("%s is %v, %v, want %v, %v; %+v", a.DID(), got, ok, want, known, r.copy.Status())
			}
		}
		return nil
	})
}

func (r *rig) answersNothing() {
	r.Helper()
	for _, a := range r.net.Accounts() {
		if _, _, ok := r.copy.Identity(a.DID()); ok {
			r.Fatalf("it answers for %s: %+v", a.DID(), r.copy.Status())
		}
	}
}

func TestItAgreesWithLookUpsInBothDialects(t *testing.T) {
	for _, byTime := range []bool{false, true} {
		t.Run(fmt.Sprint("byTime=", byTime), func(t *testing.T) {
			r := newRig(t, 20)
			r.net.NewAccounts(3, simnet.AccountConfig{LegacyKeyForm: true, Curve: simnet.P256})
			ops, a := r.net.ServeOperations(simnet.OperationsConfig{ByTime: byTime, MaxPage: 5}), r.net.Accounts()
			ops.Publish()
			a[0].RotateKey()
			a[1].Tombstone()
			a[2].Tombstone()
			ops.Publish()
			a[2].Reactivate()
			ops.Publish()
			ops.HoldAfter(25)
			r.start()
			r.await(Copying, 20)
			r.answersNothing()

			ops.HoldAfter(0)
			r.start()
			r.agrees()
			if first := *r.first.Load(); first == "0" {
				t.Error("the restart began anew")
			}
			a[1].Reactivate()
			a[3].Migrate(r.net.Hosts()[0], simnet.LeaveActive)
			a[4].SetHandle("other.test")
			a[5].Tombstone()
			total := int64(ops.Publish())
			r.agrees()
			if r.await(Current, total); r.copy.Status().Operations != total {
				t.Errorf("%+v, want %d operations", r.copy.Status(), total)
			}

			r.net.PLC().Inject(simnet.Fault{Kind: simnet.ServerError, Method: simnet.ExportOperations})
			r.await(Behind, 0)
			r.answersNothing()
			r.net.PLC().ClearFaults()
			r.agrees()
		})
	}
}

func TestItKeepsOneShardAndStartsOverForAnother(t *testing.T) {
	r := newRig(t, 20)
	r.net.ServeOperations(simnet.OperationsConfig{})
	for index := range 2 {
		r.cfg.Shard = shard.Share{Index: index, Count: 2}
		r.start()
		r.agrees()
	}
}

func TestAReplacedExportIsCopiedAnew(t *testing.T) {
	r := newRig(t, 5)
	r.cfg.Tick = 2 * time.Millisecond
	ops := r.net.ServeOperations(simnet.OperationsConfig{})
	ops.Publish()
	r.net.Accounts()[0].RotateKey()
	r.start()
	r.await(Current, 6)
	r.stop()
	r.net.Accounts()[1].RotateKey()
	r.net.ServeOperations(simnet.OperationsConfig{})
	r.start()
	r.agrees()
}

func TestADirectoryWithNoExportIsNoError(t *testing.T) {
	for _, kind := range []simnet.FaultKind{simnet.NoRoute, simnet.NotImplemented, simnet.NotJSON, simnet.EmptyObject} {
		t.Run(fmt.Sprint(kind), func(t *testing.T) {
			r := newRig(t, 1)
			r.net.PLC().Inject(simnet.Fault{Kind: kind})
			r.start()
			if r.await(Unavailable, 0); r.copy.Status().Error != "" {
				t.Error(r.copy.Status())
			}
		})
	}
}

func TestA429PausesTheExportAndNoLookUp(t *testing.T) {
	r := newRig(t, 1)
	r.net.ServeOperations(simnet.OperationsConfig{})
	r.net.PLC().Inject(simnet.Fault{Kind: simnet.RateLimited, Method: simnet.ExportOperations, Delay: time.Minute, Times: 1})
	for range 2 {
		if _, err := r.client.Operations(t.Context(), "0", 1); !errors.As(err, new(*network.BusyError)) {
			t.Fatal(err)
		}
	}
	_, err := r.client.Resolve(t.Context(), r.net.Accounts()[0].DID())
	r.must(err)
}

func TestDamagedFilesAreReplaced(t *testing.T) {
	harms := map[string]func(path string, data []byte) error{
		"flipped": func(path string, data []byte) error {
			data[len(data)/4] ^= 0xff
			return os.WriteFile(path, data, 0o600)
		},
		"cut":     func(path string, data []byte) error { return os.WriteFile(path, data[:len(data)/2], 0o600) },
		"deleted": func(path string, _ []byte) error { return os.Remove(path) },
	}
	for _, pattern := range []string{"*.sst", "MANIFEST-*", "OPTIONS-*"} {
		for name, harm := range harms {
			t.Run(pattern+" "+name, func(t *testing.T) {
				r := newRig(t, 120) // more than one block
				r.net.ServeOperations(simnet.OperationsConfig{})
				r.start()
				r.await(Current, 120)
				r.stop()
				paths, _ := filepath.Glob(filepath.Join(r.cfg.Dir, pattern))
				if len(paths) == 0 {
					t.Fatal("there is no such file")
				}
				for _, path := range paths {
					data, err := os.ReadFile(path)
					r.must(errors.Join(err, harm(path, data)))
				}
				r.start()
				r.agrees()
			})
		}
	}
}

func TestACrashLosesOnlyTheLatestPages(t *testing.T) {
	r := newRig(t, 10)
	fs := vfs.NewCrashableMem()
	r.cfg.FS, r.cfg.Dir = fs, "plc"
	r.net.ServeOperations(simnet.OperationsConfig{})
	r.start()
	r.await(Current, 10)
	r.start()
	r.net.Accounts()[0].RotateKey()
	r.await(Current, 11)
	r.cfg.FS = fs.CrashClone(vfs.CrashCloneCfg{})
	r.start()
	if r.agrees(); *r.first.Load() == "0" {
		t.Error("it began anew")
	}
}

func TestAFullDiskEndsOnlyTheCopy(t *testing.T) {
	r := newRig(t, 3)
	r.cfg.Tick = time.Millisecond
	r.cfg.FS = errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, ".sst") {
			return syscall.ENOSPC
		}
		return nil
	}))
	r.net.ServeOperations(simnet.OperationsConfig{})
	r.start()
	testenv.Eventually(t, func() error {
		r.net.Accounts()[0].RotateKeyOnly() // a save follows a write
		if s := r.copy.Status(); s.State != Failed || !strings.Contains(s.Error, syscall.ENOSPC.Error()) {
			return fmt.Errorf("%+v", s)
		}
		return nil
	})
	r.answersNothing()
}
