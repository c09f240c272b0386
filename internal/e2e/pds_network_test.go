//go:build e2e

package e2e

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

// A referencePDS is Bluesky's PDS and PLC directory on loopback.
type referencePDS struct {
	url, plc string
	dir      string // where its packages are installed
	workload string
	dids     map[string]string // by role in the workload
}

func startReferencePDS(t *testing.T) *referencePDS {
	t.Helper()
	run := testenv.Shared(t, "reference-pds", "run.sh")
	testenv.Program(t, "node")
	testenv.Program(t, "npm")
	home, err := os.UserHomeDir()
	if err != nil {
		t.Fatal(err)
	}
	p := &referencePDS{dir: filepath.Join(home, ".cache", "starmirror", "reference-pds"), dids: map[string]string{}}

	// The network lives until its input closes, so it also ends with a test that was killed.
	cmd := exec.Command("bash", run, p.dir, "bash", "-c", `printf '%s\n' "$PDS_URL" "$PLC_URL" "$WORKLOAD"; cat`)
	var log bytes.Buffer
	cmd.Stderr = &log
	stdin, _ := cmd.StdinPipe()
	stdout, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		stdin.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("the reference PDS: %v\n%s", err, &log)
		}
	})
	lines := bufio.NewScanner(stdout)
	for _, field := range []*string{&p.url, &p.plc, &p.workload} {
		if !lines.Scan() {
			t.Fatal("the reference PDS did not start")
		}
		*field = lines.Text()
	}
	return p
}

// work runs the workload, which makes one account for each role.
func (p *referencePDS) work(t *testing.T) {
	t.Helper()
	p.noteAccounts(t, exec.Command(p.workload))
}

func (p *referencePDS) noteAccounts(t *testing.T, workload *exec.Cmd) {
	t.Helper()
	var made struct{ Accounts []struct{ DID, Role string } }
	if err := json.Unmarshal(outputOf(t, workload), &made); err != nil || len(made.Accounts) == 0 {
		t.Fatalf("the workload made %d accounts: %v", len(made.Accounts), err)
	}
	for _, a := range made.Accounts {
		p.dids[a.Role] = a.DID
	}
}

func withdrawnRole(role string) bool {
	return role == "deactivated" || role == "takendown" || role == "deleted"
}

func (p *referencePDS) handle(t *testing.T, role string) string {
	return askXRPC(t, p.url, "repo.describeRepo?repo="+p.dids[role]).object(t)["handle"].(string)
}

// signingKey returns an account's did:key, as the directory has it.
func (p *referencePDS) signingKey(t *testing.T, did string) string {
	return fetchReply(t, p.plc+"/"+did+"/data").object(t)["verificationMethods"].(map[string]any)["atproto"].(string)
}

func (p *referencePDS) export(t *testing.T, did string) *simnet.Export {
	t.Helper()
	e, err := simnet.ReadCAR(bytes.NewReader(askXRPC(t, p.url, "sync.getRepo?did="+did).body))
	if err != nil {
		t.Fatal(err)
	}
	return e
}

func outputOf(t *testing.T, cmd *exec.Cmd) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return out
}

type httpReply struct {
	status      int
	contentType string
	body        []byte
}

// askXRPC calls a method under com.atproto.
func askXRPC(t *testing.T, base, call string) httpReply {
	t.Helper()
	return fetchReply(t, base+"/xrpc/com.atproto."+call)
}

func fetchReply(t *testing.T, url string) httpReply {
	t.Helper()
	resp, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatalf("%s: %v", url, err)
	}
	return httpReply{resp.StatusCode, resp.Header.Get("Content-Type"), body}
}

func (r httpReply) object(t *testing.T) (fields map[string]any) {
	t.Helper()
	if err := json.Unmarshal(r.body, &fields); err != nil {
		t.Fatalf("%v in %.200q", err, r.body)
	}
	return fields
}

// outcome is "200", or the status and the error's name.
func (r httpReply) outcome() string {
	var e struct{ Error string }
	if r.status != http.StatusOK {
		_ = json.Unmarshal(r.body, &e) // any other body has no name
	}
	return strings.TrimSpace(fmt.Sprint(r.status, " ", e.Error))
}
