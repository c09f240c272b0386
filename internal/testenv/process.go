package testenv

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should happen at once.
// TEST_PATIENCE=10s shortens it, so that a test which is expected to fail does so soon.
var Patience = func() time.Duration {
	if d, err := time.ParseDuration(os.Getenv("TEST_PATIENCE")); err == nil {
		return d
	}
	return 90 * time.Second
}()

// Eventually waits until check returns nil, and fails the test with its last error otherwise.
func Eventually(tb testing.TB, check func() error) {
	tb.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			tb.Fatalf("still after %s: %v", Patience, err)
		}
		time.Sleep(pause)
	}
}

// Build compiles the starmirror command into dir, and returns its path.
func Build(dir string) (string, error) {
	binary := filepath.Join(dir, "starmirror")
	if out, err := exec.Command("go", "build", "-o", binary, "github.com/starmirror/starmirror/cmd/starmirror").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building starmirror: %w\n%s", err, out)
	}
	return binary, nil
}

// A Process is a running starmirror daemon.
type Process struct {
	// URL and AdminURL are the bases of its two HTTP servers.
	URL, AdminURL string
	Cmd           *exec.Cmd

	log    lockedBuffer
	exited chan struct{}
}

// Start runs a command that logs as the daemon does, and waits until it listens.
// The process is killed at the end of the test, and its log is shown if that fails.
func Start(tb testing.TB, cmd *exec.Cmd) *Process {
	tb.Helper()
	p := &Process{Cmd: cmd, exited: make(chan struct{})}
	cmd.Stderr = &p.log
	if err := cmd.Start(); err != nil {
		tb.Fatal(err)
	}
	go func() {
		defer close(p.exited)
		_ = cmd.Wait()
	}()
	tb.Cleanup(func() {
		if p.Kill(); tb.Failed() {
			log := p.Log()
			tb.Logf("the end of the log of %s:\n%s", p.URL, log[max(len(log)-4000, 0):])
		}
	})
	Eventually(tb, func() error {
		for line := range strings.Lines(p.Log()) {
			var entry struct{ URL, Admin string }
			if json.Unmarshal([]byte(line), &entry) == nil && entry.Admin != "" {
				p.URL, p.AdminURL = entry.URL, entry.Admin
				return nil
			}
		}
		select {
		case <-p.exited:
			tb.Fatalf("the daemon ended as it started: %s", cmd.ProcessState)
		default:
		}
		return os.ErrDeadlineExceeded
	})
	return p
}

// Log returns what the process has written to its standard error.
func (p *Process) Log() string { return p.log.String() }

// Kill sends SIGKILL, and waits for the end.
func (p *Process) Kill() {
	_ = p.Cmd.Process.Kill()
	<-p.exited
}

// Wait returns the exit code, once the process has ended by itself.
func (p *Process) Wait(tb testing.TB) int {
	tb.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		tb.Fatal("the daemon has not ended")
	}
	return p.Cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM, and fails the test unless the process exits 0.
func (p *Process) Stop(tb testing.TB) {
	tb.Helper()
	if err := p.Cmd.Process.Signal(syscall.SIGTERM); err != nil {
		tb.Fatal(err)
	}
	if code := p.Wait(tb); code != 0 {
		tb.Fatalf("after SIGTERM the daemon exited with %d", code)
	}
}

type lockedBuffer struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (l *lockedBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.Write(p)
}

func (l *lockedBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.String()
}
