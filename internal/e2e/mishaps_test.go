//go:build e2e

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

func awaitRefusal(t *testing.T, p *testenv.Process, a *simnet.Account, name string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if reply := askXRPC(t, p.URL, "sync.getRepo?did="+a.DID()); !strings.Contains(string(reply.body), name) {
			return fmt.Errorf("%s is not refused with %s: %.80q", a.DID(), name, reply.body)
		}
		return nil
	})
}

func TestOddHostsAreFollowedWithoutEvents(t *testing.T) {
	network, err := simnet.Start(simnet.Config{Seed: 1, Hosts: 6, TombstoneNotFound: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(network.Close)
	on := func(host int, profile simnet.Profile) *simnet.Account {
		network.Hosts()[host].SetProfile(profile)
		return network.NewAccount(simnet.AccountConfig{Records: 20, Host: network.Hosts()[host]})
	}
	inactive := []*simnet.Account{on(0, simnet.Cocoon), on(1, simnet.Arroba), on(2, simnet.Rsky)}
	editor, unknown, tombstoned := on(3, simnet.Cirrus), on(4, simnet.Bluesky), on(4, simnet.Bluesky)
	network.Relay().Forget(network.Accounts()...)
	p := startDaemon(t, t.TempDir(), network.RelayURL(), network.PLCURL(),
		"--all", "--audit-interval", "4s", "--repo", "nobody.example.test")
	awaitMirrored(t, p, network.Accounts()...)

	for _, a := range inactive {
		a.Deactivate()
	}
	editor.WriteRandom(1)
	unknown.Delete()
	tombstoned.Tombstone()
	for _, a := range inactive {
		awaitRefusal(t, p, a, "RepoDeactivated")
	}
	awaitMirrored(t, p, editor)
	awaitState(t, p, unknown.DID(), "missing")
	awaitState(t, p, tombstoned.DID(), "deleted")
}

func TestARationingHostAndAFailingPageHoldUpNothingElse(t *testing.T) {
	network, err := simnet.Start(simnet.Config{Seed: 1, Hosts: 2, MaxPage: 2, Relay: simnet.RelayConfig{CursorNotices: true}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(network.Close)
	rationing, data := network.Hosts()[0], t.TempDir()
	sound := network.NewAccounts(6, simnet.AccountConfig{Records: 20, Host: network.Hosts()[1]})
	network.NewAccounts(24, simnet.AccountConfig{Records: 1, Host: rationing})
	rationing.SetProfile(simnet.ArrobaRationed)
	fresh := network.NewAccount(simnet.AccountConfig{Records: 20, Host: rationing})
	network.Relay().Inject(simnet.Fault{Kind: simnet.FailingPage, Other: sound[2]})
	start := time.Now()
	p := startDaemon(t, data, network.RelayURL(), network.PLCURL(), "--all")
	awaitMirrored(t, p, append(sound, fresh)...)
	t.Logf("the new account was mirrored within %s", time.Since(start).Round(time.Second))
	sound[0].WriteRandom(1).Emit()
	awaitMirrored(t, p, sound[0])
	p.Stop(t)

	sound[5].WriteRandom(1).Emit()
	network.Relay().Trim(sound[0].WriteRandom(1).Emit())
	start = time.Now()
	awaitMirrored(t, startDaemon(t, data, network.RelayURL(), network.PLCURL(), "--all"), sound...)
	t.Logf("the lost commit was made up for within %s", time.Since(start).Round(time.Second))
}

func flipMiddle(t *testing.T, pattern string) {
	t.Helper()
	var largest string
	var content []byte
	paths, _ := filepath.Glob(pattern)
	for _, path := range paths {
		if other, _ := os.ReadFile(path); len(other) > len(content) {
			largest, content = path, other
		}
	}
	if largest == "" {
		t.Fatalf("there is no %s", pattern)
	}
	content[len(content)/2] ^= 1
	if err := os.WriteFile(largest, content, 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestEachKindOfFileMayBeDamaged(t *testing.T) {
	network, accounts := simulated(t, 6, 2000)
	blocked, removed, rest, data := accounts[0], accounts[1], accounts[2:], t.TempDir()
	start := func() *testenv.Process {
		return startDaemon(t, data, network.RelayURL(), network.PLCURL(), "--all", "--archive-interval", "1s")
	}
	wantReport := func(p *testenv.Process, suffix string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if log := p.Log(); !strings.Contains(log, suffix) || strings.Contains(log, "corruption detail") {
				return fmt.Errorf("the log does not name a %s in plain words:\n%s", suffix, log)
			}
			return nil
		})
	}
	p := start()
	awaitMirrored(t, p, accounts...)
	p.Stop(t)

	p = start()
	rest[0].WriteRandom(150).Emit()
	awaitMirrored(t, p, rest[0])
	outputOf(t, exec.Command(binary, "repo", "block", blocked.DID(), adminFlag(p)))
	outputOf(t, exec.Command(binary, "repo", "remove", removed.DID(), adminFlag(p)))
	p.Kill() // a stop may move the log to a table
	flipMiddle(t, filepath.Join(data, "store", "*.log"))
	p = start()
	wantReport(p, ".log")
	awaitMirrored(t, p, rest...)
	awaitRefusal(t, p, blocked, "RepoTakendown")
	awaitRefusal(t, p, removed, "RepoNotFound")
	p.Stop(t)

	flipMiddle(t, filepath.Join(data, "store", "*.sst"))
	p = start()
	outputOf(t, exec.Command(binary, "repo", "unblock", blocked.DID(), adminFlag(p)))
	for _, a := range append([]*simnet.Account{blocked}, rest...) {
		_ = exec.Command(binary, "repo", "audit", a.DID(), adminFlag(p)).Run() // which fails for the damaged one
		awaitMirrored(t, p, a)
	}
	wantReport(p, ".sst")

	a := rest[1]
	pack := filepath.Join(data, "archives", archive.FileName(a.DID()))
	whole := func() error {
		resp, err := http.Get(p.URL + "/archives/" + a.DID() + ".star-lite.zst")
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if _, err := io.ReadAll(resp.Body); err != nil || resp.StatusCode != http.StatusOK {
			return fmt.Errorf("%s: %v", resp.Status, err)
		}
		return nil
	}
	testenv.Eventually(t, whole)
	p.Stop(t)
	flipMiddle(t, pack)
	p = start()
	awaitMirrored(t, p, a)
	if whole() == nil {
		t.Error("a damaged pack was served whole")
	}
	testenv.Eventually(t, whole)
	outputOf(t, exec.Command(binary, "verify", "--key", a.State().DIDKey, pack))
}
