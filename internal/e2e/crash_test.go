//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

func simulated(t *testing.T, accounts, records int) (*simnet.Network, []*simnet.Account) {
	t.Helper()
	network, err := simnet.Start(simnet.Config{Seed: 1, History: 1})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(network.Close)
	return network, network.NewAccounts(accounts, simnet.AccountConfig{Records: records})
}

// awaitMirrored waits until indigo finds each repo, as p serves it, equal to its source.
func awaitMirrored(t *testing.T, p *testenv.Process, accounts ...*simnet.Account) {
	t.Helper()
	for _, a := range accounts {
		testenv.Eventually(t, func() error {
			resp, err := http.Get(p.URL + "/xrpc/com.atproto.sync.getRepo?did=" + a.DID())
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			if resp.StatusCode != http.StatusOK {
				body, _ := io.ReadAll(resp.Body)
				return fmt.Errorf("%s: %s", a.DID(), body)
			}
			return a.Compare(resp.Body)
		})
	}
}

func wantOneDownloadEach(t *testing.T, network *simnet.Network, accounts []*simnet.Account) {
	t.Helper()
	for _, a := range accounts {
		if n := network.Requests(simnet.GetRepo, a.DID()); n != 1 {
			t.Errorf("%s was downloaded %d times", a.DID(), n)
		}
	}
}

func TestAHundredKillsLoseNothingAndCauseNoDownload(t *testing.T) {
	network, accounts := simulated(t, 40, 200)
	data := t.TempDir()
	start := func() *testenv.Process {
		return startDaemon(t, data, network.RelayURL(), network.PLCURL(), "--all", "--archive-interval", "1s", "--host-rate", "200")
	}
	p := start()
	awaitMirrored(t, p, accounts...)
	p.Stop(t)

	ctx, stopWriting := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	var written simnet.RunStats
	writer.Go(func() { written = network.Run(ctx, 500, 0) })
	defer writer.Wait()
	defer stopWriting()
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		p = start()
		// The kills fall before, in and after the replay, and around the cursor's save.
		time.Sleep(time.Duration(random.IntN(700)) * time.Millisecond)
		p.Kill()
	}
	stopWriting()
	writer.Wait()
	t.Logf("%d commits were written", written.Commits)

	p = start()
	awaitMirrored(t, p, accounts...)
	wantOneDownloadEach(t, network, accounts)
	p.Stop(t)
	packs, err := filepath.Glob(filepath.Join(data, "archives", "*", "*.star-lite.zst"))
	if out, verifyErr := exec.Command(binary, append([]string{"verify"}, packs...)...).CombinedOutput(); len(packs) != len(accounts) || verifyErr != nil {
		t.Errorf("%d packs for %d accounts: %v\n%s", len(packs), len(accounts), errors.Join(err, verifyErr), out)
	}
}

func TestAFailedWriteStopsTheDaemonWithAClearError(t *testing.T) {
	network, accounts := simulated(t, 4, 20)
	data := t.TempDir()
	args := []string{"--all", "--archive-interval", "0"}
	// A limit on the size of files fails writes as a full disk does, and needs no mount.
	cmd := daemonCommand(data, network.RelayURL(), network.PLCURL(), args...)
	cmd.Path = testenv.Program(t, "sh")
	cmd.Args = append([]string{"sh", "-c", `trap '' XFSZ; ulimit -f 2048; exec "$@"`, "sh"}, cmd.Args...)
	p := testenv.Start(t, cmd)
	awaitMirrored(t, p, accounts...)
	for i := range 40 {
		accounts[i%len(accounts)].Write(simnet.Put(fmt.Sprint("com.example.big/", i), simnet.SizedRecord(100_000))).Emit()
	}
	if code := p.Wait(t); code != 1 || !strings.Contains(p.Log(), "a write to the store") || strings.Contains(p.Log(), "goroutine ") {
		t.Errorf("the daemon exited with %d", code)
	}

	p = startDaemon(t, data, network.RelayURL(), network.PLCURL(), args...)
	awaitMirrored(t, p, accounts...)
	wantOneDownloadEach(t, network, accounts)
}

func TestWhatCannotStartSaysWhyInOneSentence(t *testing.T) {
	network, _ := simulated(t, 1, 1)
	data := t.TempDir()
	p := startDaemon(t, data, network.RelayURL(), network.PLCURL(), "--all")
	unused := filepath.Join(t.TempDir(), "unused")
	for _, c := range []struct {
		data string
		args []string
		code int
		want string
	}{
		{data, []string{"--all"}, 1, "is in use by another starmirror"},
		{t.TempDir(), []string{"--all", "--listen", strings.TrimPrefix(p.URL, "http://")}, 1, "choose another address with --listen"},
		{unused, []string{"--all", "--archive-interval", "soon"}, 2, "--archive-interval"},
		{unused, nil, 2, "nothing to mirror"},
	} {
		cmd := daemonCommand(c.data, network.RelayURL(), network.PLCURL(), c.args...)
		out, _ := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != c.code || !bytes.Contains(out, []byte(c.want)) || bytes.Count(out, []byte("\n")) > 2 {
			t.Errorf("run %v exited with %d, and said:\n%s", c.args, cmd.ProcessState.ExitCode(), out)
		}
	}
	if _, err := os.Stat(unused); !errors.Is(err, fs.ErrNotExist) {
		t.Error("wrong usage created the data folder")
	}
}

func TestAHandleStaysPinnedToItsFirstDID(t *testing.T) {
	network, accounts := simulated(t, 2, 5)
	first, usurper := accounts[0], accounts[1]
	data, handle := t.TempDir(), first.Handle()
	p := startDaemon(t, data, network.RelayURL(), network.PLCURL(), "--repo", " @"+strings.ToUpper(handle))
	awaitMirrored(t, p, first)
	p.Stop(t)

	first.SetHandle("renamed.test").Emit()
	usurper.SetHandle(handle).Emit()
	first.WriteRandom(1).Emit()
	awaitMirrored(t, startDaemon(t, data, network.RelayURL(), network.PLCURL(), "--repo", handle), first)
	if n := network.Requests(simnet.GetRepo, usurper.DID()); n != 0 {
		t.Error("the handle's new owner was mirrored")
	}
}

func TestTheDemoEndsByItselfWithEveryRepoEqual(t *testing.T) {
	out, err := exec.Command(binary, "demo", "--duration", "3s", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0").CombinedOutput()
	if err != nil || !bytes.Contains(out, []byte("All 300 repos equal their source")) {
		t.Errorf("%v\n%s", err, out)
	}
}
