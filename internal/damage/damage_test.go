package damage_test

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"net/http"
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
	"go.uber.org/zap/zaptest/observer"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/daemon"
	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type site struct {
	t          *testing.T
	url, admin string
	logs       *observer.ObservedLogs
	stop       func()
}

func settings(t *testing.T, network *simnet.Network, accounts ...*simnet.Account) config.Config {
	s := sitetest.Settings(t, network, accounts...)
	s.CacheSize = 8 << 20
	return s
}

// start runs a daemon. Stopping it checks that all it has logged can be read.
func start(t *testing.T, settings config.Config, files vfs.FS) site {
	t.Helper()
	core, logs := observer.New(zap.InfoLevel)
	ctx, cancel := context.WithCancel(context.Background())
	t.Cleanup(cancel)
	d, err := daemon.Open(ctx, settings, daemon.Options{Logger: zap.New(core), Tick: 20 * time.Millisecond, Store: store.Options{FS: files}})
	must(t, err)
	done := make(chan error, 1)
	go func() { done <- d.Run(ctx) }()
	s := site{t, d.URL(), d.AdminURL(), logs, sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("the daemon failed: %v", err)
		}
		for _, entry := range logs.All() {
			line := fmt.Sprint(entry.Message, " ", entry.ContextMap())
			if len(line) > 600 || strings.Contains(line, "carrier") || strings.Contains(line, "\n") {
				t.Errorf("the log has %.1000s", line)
			} else if t.Failed() {
				t.Log(line)
			}
		}
	})}
	t.Cleanup(s.stop)
	testenv.Eventually(t, func() error { return sitetest.Get(t, s.admin+"/readyz").Check(http.StatusOK) })
	return s
}

// repo returns the account's export. A reply that breaks off has the status 0.
func (s site) repo(a *simnet.Account) sitetest.Reply {
	req, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, s.url+"/xrpc/com.atproto.sync.getRepo?did="+a.DID(), nil)
	must(s.t, err)
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return sitetest.Reply{}
	}
	defer resp.Body.Close()
	var body bytes.Buffer
	if _, err := body.ReadFrom(resp.Body); err != nil {
		return sitetest.Reply{}
	}
	return sitetest.Reply{Status: resp.StatusCode, Body: body.String()}
}

// await waits for the current states. No reply on the way may be a part of a repo.
func (s site) await(accounts ...*simnet.Account) {
	s.t.Helper()
	for _, a := range accounts {
		testenv.Eventually(s.t, func() error {
			reply := s.repo(a)
			if err := reply.Check(http.StatusOK); err != nil {
				return err
			}
			if _, err := simnet.ReadCAR(strings.NewReader(reply.Body)); err != nil {
				s.t.Fatalf("%s was served in part: %v", a.DID(), err)
			}
			return a.Compare(strings.NewReader(reply.Body))
		})
	}
}

func (s site) command(name string, a *simnet.Account) sitetest.Reply {
	s.t.Helper()
	return sitetest.Send(s.t, http.MethodPost, s.admin+"/api/repo/"+name+"?id="+a.DID(), nil, "Content-Type: application/json").Want(s.t, http.StatusOK)
}

func (s site) awaitReport(path string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		for _, entry := range s.logs.FilterLevelExact(zap.ErrorLevel).All() {
			if strings.Contains(fmt.Sprint(entry.ContextMap()), path) {
				return nil
			}
		}
		return fmt.Errorf("no error in the log names %s", path)
	})
}

// write commits records that do not compress, of 50 kB each.
func write(a *simnet.Account, name string, count int) {
	for i := range count {
		a.Write(simnet.Put(fmt.Sprintf("test.large.record/%s%d", name, i), simnet.SizedRecord(50_000+i))).Emit()
	}
}

func largest(t *testing.T, data, pattern string) (path string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(data, "store", pattern))
	must(t, err)
	var size int64
	for _, p := range paths {
		if info, err := os.Stat(p); err == nil && info.Size() > size {
			path, size = p, info.Size()
		}
	}
	return path
}

func harm(t *testing.T, path, how string) {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	switch how {
	case "flipped":
		content[len(content)/2] ^= 1
	case "flipped early":
		content[20] ^= 1
	case "cut":
		content = content[:len(content)/4]
	}
	must(t, os.WriteFile(path, content, 0o600))
}

func awaitPacks(t *testing.T, data string, want int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if packs, _ := filepath.Glob(filepath.Join(data, "archives", "??", "*.zst")); len(packs) != want {
			return fmt.Errorf("the packs are %v", packs)
		}
		return nil
	})
}

// mirrored returns a stopped mirror that has all of its accounts in tables and in packs.
func mirrored(t *testing.T) (*simnet.Network, []*simnet.Account, config.Config) {
	t.Helper()
	network := sitetest.Network(t)
	accounts := network.NewAccounts(4, simnet.AccountConfig{Records: 20})
	for _, a := range accounts {
		write(a, "old", 2)
	}
	s := settings(t, network, accounts...)
	d := start(t, s, nil)
	d.await(accounts...)
	awaitPacks(t, s.Data, len(accounts))
	d.stop()
	start(t, s, nil).stop() // a start moves the log to tables
	return network, accounts, s
}

func TestADamagedTableIsLeftBehind(t *testing.T) {
	for _, how := range []string{"flipped", "cut"} {
		t.Run(how, func(t *testing.T) {
			_, accounts, s := mirrored(t)
			table := largest(t, s.Data, "*.sst")
			harm(t, table, how)
			d := start(t, s, nil)
			d.await(accounts...)
			d.awaitReport(table)
			for _, a := range accounts {
				write(a, "new", 10)
			}
			d.await(accounts...)
			d.stop()
			if _, err := os.Stat(table); err == nil {
				t.Error("the table is still there")
			}
			d = start(t, s, nil)
			d.await(accounts...)
			if errs := d.logs.FilterLevelExact(zap.ErrorLevel).All(); len(errs) > 0 {
				t.Errorf("after a restart the log has %v", errs)
			}
		})
	}
}

func TestACompactionThatMeetsDamageGoesOn(t *testing.T) {
	network, accounts, s := mirrored(t)
	table := largest(t, s.Data, "*.sst")
	harm(t, table, "flipped")
	busy := network.NewAccount(simnet.AccountConfig{})
	s.Repos, s.ArchiveInterval = append(s.Repos, busy.DID()), time.Hour
	d := start(t, s, nil)
	d.await(busy)
	// Nothing reads the damaged repo, and the new records surround it.
	for round := 0; d.logs.FilterLevelExact(zap.ErrorLevel).Len() == 0 && round < 20; round++ {
		for _, a := range append(accounts, busy) {
			write(a, fmt.Sprint("r", round, "n"), 4)
		}
		d.await(busy)
	}
	d.awaitReport(table)
	d.await(accounts...)
}

func TestPacksMakeUpForATableWhenTheHostsAreGone(t *testing.T) {
	for _, how := range []string{"flipped", "cut"} {
		t.Run(how, func(t *testing.T) {
			network, accounts, s := mirrored(t)
			for _, host := range network.Hosts() {
				host.Down()
			}
			tables, _ := filepath.Glob(filepath.Join(s.Data, "store", "*.sst"))
			if how == "flipped" {
				tables = []string{largest(t, s.Data, "*.sst")}
			}
			for _, table := range tables {
				harm(t, table, how)
			}
			d := start(t, s, nil)
			d.await(accounts...)
			d.awaitReport(tables[0])
		})
	}
}

func TestDecisionsAndWithdrawalsOutliveTheLog(t *testing.T) {
	for _, how := range []string{"flipped early", "cut"} {
		t.Run(how, func(t *testing.T) {
			network, accounts, s := mirrored(t)
			blocked, removed, withdrawn, plain := accounts[0], accounts[1], accounts[2], accounts[3]
			added := network.NewAccount(simnet.AccountConfig{Records: 3})
			d := start(t, s, nil)
			write(plain, "new", 2)
			d.await(plain)
			d.command("add", added)
			d.command("block", blocked)
			withdrawn.Deactivate() // no event tells of it
			d.command("audit", withdrawn)
			testenv.Eventually(t, func() error { return d.repo(withdrawn).Check(http.StatusBadRequest, "RepoDeactivated") })
			d.command("remove", removed)
			// The folder is copied as a crash would leave it, since a stop may move the log to tables.
			backup := filepath.Join(t.TempDir(), "backup")
			sitetest.Send(t, http.MethodPost, d.admin+"/api/backup?dir="+backup, nil, "Content-Type: application/json").Want(t, http.StatusOK)
			d.stop()
			must(t, os.Remove(filepath.Join(backup, "store", "BACKUP")))
			s.Data = backup
			harm(t, largest(t, s.Data, "*.log"), how)

			d = start(t, s, nil)
			testenv.Eventually(t, func() error {
				for _, a := range []*simnet.Account{blocked, removed, withdrawn} {
					if d.repo(a).Status == http.StatusOK {
						t.Fatalf("%s is served again", a.DID())
					}
				}
				return d.repo(withdrawn).Check(http.StatusBadRequest, "RepoDeactivated")
			})
			d.awaitReport(".log")
			d.await(plain, added)
			d.repo(blocked).Want(t, http.StatusBadRequest, "RepoTakendown")
			d.command("unblock", blocked)
			d.await(blocked)
		})
	}
}

func TestAFailedReadMarksNoRepo(t *testing.T) {
	_, accounts, s := mirrored(t)
	a := accounts[0]
	s.ArchiveInterval = 0 // so that nothing else reads the records into the cache
	d := start(t, s, nil)
	write(a, "new", 6)
	d.await(a)
	d.stop()
	var failures atomic.Int64
	files := errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt && strings.HasSuffix(op.Path, ".sst") && failures.Add(-1) >= 0 {
			return &fs.PathError{Op: "read", Path: op.Path, Err: syscall.EIO}
		}
		return nil
	}))
	d = start(t, s, files)
	sitetest.Get(t, d.admin+"/api/repo?id="+a.DID()).Want(t, http.StatusOK)
	failures.Store(1)
	d.command("audit", a).Want(t, http.StatusOK, "sound")
	if failures.Load() > 0 {
		t.Fatal("no read has failed")
	}
	if reply := sitetest.Get(t, d.admin+"/api/divergences"); strings.Contains(reply.Body, "corrupt") {
		t.Errorf("the divergences are %s", reply.Body)
	}

	// With no host and no pack, only a clean audit can bring the repo back.
	d.stop()
	a.Host().Down()
	must(t, os.RemoveAll(filepath.Join(s.Data, "archives")))
	d = start(t, s, files)
	sitetest.Get(t, d.admin+"/api/repo?id="+a.DID()).Want(t, http.StatusOK)
	failures.Store(1 << 30)
	d.command("audit", a).Want(t, http.StatusOK, "found a fault", syscall.EIO.Error())
	failures.Store(0)
	d.repo(a).Want(t, http.StatusServiceUnavailable, "damaged")
	d.command("audit", a)
	d.await(a)
	sitetest.Get(t, d.admin+"/api/divergences").Want(t, http.StatusOK, `"corrupt"`, `"repaired":true`)
}

func TestARemovedRepoLeavesTheDisk(t *testing.T) {
	_, accounts, s := mirrored(t)
	a := accounts[0]
	d := start(t, s, nil)
	secrets := [][]byte{simnet.SizedRecord(7001), simnet.SizedRecord(7002)}
	a.Write(simnet.Put("test.secret.record/0", secrets[0])).Emit()
	d.await(a)
	d.stop()
	d = start(t, s, nil)
	a.Write(simnet.Put("test.secret.record/1", secrets[1])).Emit()
	d.await(a)
	search := func(secret []byte) error {
		return filepath.WalkDir(s.Data, func(path string, _ fs.DirEntry, _ error) error {
			if content, _ := os.ReadFile(path); bytes.Contains(content, secret[3000:3064]) {
				return fmt.Errorf("%s holds the record", path)
			}
			return nil
		})
	}
	if search(secrets[0]) == nil {
		t.Fatal("the search finds nothing")
	}
	d.command("remove", a)
	for _, secret := range secrets {
		testenv.Eventually(t, func() error { return search(secret) })
	}
	d.await(accounts[1:]...)
}
