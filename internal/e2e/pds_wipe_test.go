//go:build e2e

package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	car "github.com/ipld/go-car"

	"github.com/starmirror/starmirror/internal/testenv"
)

// A lostAccount is what the PDS and the mirror had before the wipe.
type lostAccount struct {
	did, handle      string
	theirs, exported []byte
}

func TestTheCopiesOutliveAWipedPDS(t *testing.T) {
	directory := startReferenceDirectory(t)
	pds := directory.addHost(t)
	data, backup := t.TempDir(), filepath.Join(t.TempDir(), "backup")
	start := func(data string, args ...string) *testenv.Process {
		return startDaemon(t, data, pds.url, pds.plc, append(args, "--all", "--host-rate", "100")...)
	}
	mirror := start(data)
	awaitSubscribed(t, mirror)
	pds.work(t)
	// The import returns to an earlier state, which a mirror that lags would pass for its last.
	pds.awaitEqual(t, mirror, pds.signUp(t, "last"))
	accounts := map[string]lostAccount{}
	for role, did := range pds.dids {
		if withdrawnRole(role) {
			continue
		}
		pds.awaitEqual(t, mirror, did)
		accounts[role] = lostAccount{did, pds.handle(t, role), askXRPC(t, pds.url, "sync.getRepo?did="+did).body, exportOf(t, did, adminFlag(mirror))}
	}
	expectCopies := func(when, source string) {
		t.Helper()
		for role, a := range accounts {
			for _, id := range []string{a.did, a.handle} {
				got := exportOf(t, id, source)
				if !bytes.Equal(got, a.exported) {
					t.Errorf("%s, the export of %s (%s) has changed", when, id, role)
				}
				if !maps.Equal(blocksOf(t, got), blocksOf(t, a.theirs)) {
					t.Errorf("%s, %s (%s) has other blocks than the PDS had", when, id, role)
				}
			}
		}
	}
	askHost := func(p *testenv.Process) {
		t.Helper()
		for _, a := range accounts {
			outputOf(t, exec.Command(binary, "repo", "audit", a.did, adminFlag(p)))
		}
	}
	expectMissing := func(p *testenv.Process, data string) {
		t.Helper()
		for _, a := range accounts {
			awaitState(t, p, a.did, "missing")
			if got := askXRPC(t, p.URL, "sync.getRepo?did="+a.did).outcome(); got != "400 RepoNotFound" {
				t.Errorf("a missing account gives %s", got)
			}
		}
		testenv.Eventually(t, func() error {
			packs, _ := filepath.Glob(filepath.Join(data, "archives", "*", "*.star-lite.zst"))
			if hosts := metricOf(t, p, "starmirror_hosts_with_losses"); hosts != 1 || len(packs) > 0 {
				return fmt.Errorf("%v hosts have losses, and the archives have %v", hosts, packs)
			}
			return nil
		})
	}
	outputOf(t, exec.Command(binary, "backup", backup, adminFlag(mirror)))

	whole := pds.wipe(t)
	mirror.Stop(t)
	mirror = start(data)
	expectCopies("after a restart", adminFlag(mirror))
	mirror.Stop(t)
	mirror = start(data, "--reset-cursor") // the new PDS numbers its events from the start
	expectMissing(mirror, data)
	expectCopies("from the daemon", adminFlag(mirror))
	mirror.Stop(t)

	fresh := t.TempDir()
	restored := start(fresh, "--from-backup", backup)
	askHost(restored) // the reconciliation would first wait a minute for the stream
	expectMissing(restored, fresh)
	expectCopies("from a daemon on the backup", adminFlag(restored))
	restored.Stop(t)

	pds.stop()
	expectCopies("from the backup", "--data="+backup)
	expectCopies("from the stopped mirror", "--data="+data)

	pds.restartOn(t, whole)
	mirror = start(fresh, "--from-backup", backup)
	askHost(mirror)
	for _, a := range accounts {
		pds.awaitEqual(t, mirror, a.did)
	}
	if downloads := metricOf(t, mirror, "starmirror_downloads_total"); downloads > 0 {
		t.Errorf("the return took %v downloads", downloads)
	}

	// The second host shares only the directory with the first.
	added := directory.addHost(t)
	newcomer := added.signUp(t, "newcomer")
	outputOf(t, exec.Command(binary, "repo", "add", newcomer, adminFlag(mirror)))
	added.awaitEqual(t, mirror, newcomer)

	gone := accounts["busy"]
	directory.tombstone(t, gone.did)
	if got := fetchReply(t, pds.plc+"/"+gone.did); got.status != http.StatusNotFound {
		t.Fatalf("the directory gives %d for a tombstoned DID: %s", got.status, got.body)
	}
	outputOf(t, exec.Command(binary, "repo", "resync", gone.did, adminFlag(mirror)))
	awaitState(t, mirror, gone.did, "deleted")
	if !bytes.Equal(exportOf(t, gone.handle, adminFlag(mirror)), gone.exported) {
		t.Error("the export of the tombstoned account has changed")
	}
	mirror.Stop(t)
}

func adminFlag(p *testenv.Process) string {
	return "--admin-listen=" + strings.TrimPrefix(p.AdminURL, "http://")
}

func exportOf(t *testing.T, id, source string) []byte {
	t.Helper()
	file := filepath.Join(t.TempDir(), "repo.car")
	outputOf(t, exec.Command(binary, "repo", "export", id, file, source))
	content, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

// blocksOf has another library read a CAR. The root is under "".
func blocksOf(t *testing.T, file []byte) map[string]string {
	t.Helper()
	r, err := car.NewCarReader(bytes.NewReader(file))
	if err != nil {
		t.Fatal(err)
	}
	blocks := map[string]string{"": fmt.Sprint(r.Header.Roots)}
	for {
		block, err := r.Next()
		if errors.Is(err, io.EOF) {
			return blocks
		}
		if err != nil {
			t.Fatal(err)
		}
		blocks[block.Cid().String()] = string(block.RawData())
	}
}

func awaitState(t *testing.T, p *testenv.Process, did, state string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		var repo struct{ State string }
		reply := fetchReply(t, p.AdminURL+"/api/repo?id="+did)
		if json.Unmarshal(reply.body, &repo) != nil || repo.State != state {
			return fmt.Errorf("%s is not %s: %s", did, state, reply.body)
		}
		return nil
	})
}
