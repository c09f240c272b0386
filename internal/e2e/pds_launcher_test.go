//go:build e2e

package e2e

import (
	"bufio"
	"bytes"
	"crypto/rand"
	_ "embed"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/starmirror/starmirror/internal/testenv"
)

//go:embed pds_launcher.mjs
var launcherScript string

// launch is what pds_launcher.mjs reads.
type launch struct {
	Part          string `json:"part"`
	PLC           string `json:"plc"`
	Port          int    `json:"port"`
	Data          string `json:"data"`
	AdminPassword string `json:"adminPassword"`
	RotationKey   string `json:"rotationKey"`
	DID           string `json:"did"`
}

// A referenceDirectory is the reference PLC directory in a process of its own, which outlasts any PDS.
type referenceDirectory struct {
	url, packages string
	// rotationKey is the one that each of its hosts uses.
	rotationKey string
}

func startReferenceDirectory(t *testing.T) *referenceDirectory {
	t.Helper()
	install := testenv.Shared(t, "reference-pds", "install.sh")
	testenv.Program(t, "node")
	testenv.Program(t, "npm")
	home, err := os.UserHomeDir()
	if err != nil {
		t.Fatal(err)
	}
	key := make([]byte, 32)
	rand.Read(key)
	socket, port := holdPort(t)
	d := &referenceDirectory{fmt.Sprint("http://localhost:", port), filepath.Join(home, ".cache", "starmirror", "reference-pds"), hex.EncodeToString(key)}
	outputOf(t, exec.Command("bash", install, d.packages))
	d.serve(t, socket, launch{Part: "directory"})
	return d
}

// holdPort keeps a port for the whole test, so that nothing takes it between two servers.
func holdPort(t *testing.T) (socket *os.File, port int) {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	socket, err = listener.File()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	return socket, listener.Addr().(*net.TCPAddr).Port
}

func (d *referenceDirectory) node(args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(d.packages, "node_modules", ".bin", "node"), args...)
	cmd.Dir = d.packages
	return cmd
}

func (d *referenceDirectory) command(l launch) *exec.Cmd {
	l.PLC, l.RotationKey = d.url, d.rotationKey
	settings, _ := json.Marshal(l)
	cmd := d.node("--input-type=module", "--eval", launcherScript)
	cmd.Env = append(os.Environ(), "SETTINGS="+string(settings))
	return cmd
}

func (d *referenceDirectory) serve(t *testing.T, socket *os.File, l launch) (stop func()) {
	t.Helper()
	var log bytes.Buffer
	cmd := d.command(l)
	cmd.Stderr, cmd.ExtraFiles = &log, []*os.File{socket}
	stdin, _ := cmd.StdinPipe()
	stdout, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		stdin.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("the reference %s: %v\n%s", l.Part, err, &log)
		}
	})
	t.Cleanup(stop)
	if !bufio.NewScanner(stdout).Scan() {
		t.Fatalf("the reference %s did not start", l.Part)
	}
	return stop
}

func (d *referenceDirectory) tombstone(t *testing.T, did string) {
	t.Helper()
	outputOf(t, d.command(launch{Part: "tombstone", DID: did}))
}

// A referenceHost is a reference PDS whose data can be exchanged under the same URL.
type referenceHost struct {
	referencePDS
	directory *referenceDirectory
	socket    *os.File
	launch    launch
	stop      func()
}

func (d *referenceDirectory) addHost(t *testing.T) *referenceHost {
	t.Helper()
	socket, port := holdPort(t)
	h := &referenceHost{directory: d, socket: socket, launch: launch{Part: "pds", Port: port, AdminPassword: rand.Text()}, stop: func() {}}
	h.referencePDS = referencePDS{url: fmt.Sprint("http://localhost:", port), plc: d.url, dir: d.packages, dids: map[string]string{}}
	h.wipe(t)
	return h
}

// wipe reinstalls the PDS empty, and returns the folder that it had.
func (h *referenceHost) wipe(t *testing.T) (old string) {
	t.Helper()
	old = h.launch.Data
	h.restartOn(t, t.TempDir())
	return old
}

func (h *referenceHost) restartOn(t *testing.T, data string) {
	t.Helper()
	h.stop()
	h.launch.Data = data
	h.stop = h.directory.serve(t, h.socket, h.launch)
}

// work runs the workload, which makes one account for each role.
func (h *referenceHost) work(t *testing.T) {
	t.Helper()
	network := filepath.Join(t.TempDir(), "network.json")
	if err := os.WriteFile(network, fmt.Appendf(nil, `{"pds":%q,"adminPassword":%q}`, h.url, h.launch.AdminPassword), 0o600); err != nil {
		t.Fatal(err)
	}
	h.noteAccounts(t, h.directory.node("workload.mjs", "--network", network))
}

// signUp makes an empty account, and returns its DID.
func (h *referenceHost) signUp(t *testing.T, name string) string {
	t.Helper()
	form := fmt.Appendf(nil, `{"handle":"%s-one.test","email":"%[1]s@mail.test","password":%q}`, name, rand.Text())
	resp, err := http.Post(h.url+"/xrpc/com.atproto.server.createAccount", "application/json", bytes.NewReader(form))
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	var account struct{ DID, Message string }
	if err := json.NewDecoder(resp.Body).Decode(&account); err != nil || account.DID == "" {
		t.Fatalf("signing up: %s, %v", account.Message, err)
	}
	return account.DID
}
