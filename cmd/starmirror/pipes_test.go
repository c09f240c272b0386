//go:build unix

package main

import (
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/testenv"
)

// startStalled returns a command that has read most of data and waits for the rest.
func startStalled(t *testing.T, data []byte, stderr io.Writer, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "starmirror", args...)
	cmd.Stderr = stderr
	stdin, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err == nil {
		_, err = stdin.Write(data[:len(data)-1]) // far more than a pipe holds
	}
	if err != nil {
		t.Fatal(err)
	}
	return cmd
}

func TestSignalEndsAStalledCommandAndLeavesNoFile(t *testing.T) {
	files, _ := generatedRepo(t, 3000)
	for _, sig := range []os.Signal{syscall.SIGINT, syscall.SIGTERM} {
		var stderr strings.Builder
		dir := t.TempDir()
		cmd := startStalled(t, files["star-lite"], &stderr, "convert", "-", filepath.Join(dir, "out.star-lite"))
		_ = cmd.Process.Signal(sig)
		_ = cmd.Wait()
		toolResult{stderr: stderr.String(), code: cmd.ProcessState.ExitCode()}.expect(t, 1, "interrupted")
		expectEmptyFolder(t, dir)
	}

	cmd := startStalled(t, files["star-lite"], io.Discard, "verify", "-")
	_ = cmd.Process.Signal(syscall.SIGTERM)
	if err := cmd.Wait(); cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGTERM {
		t.Errorf("verify ended with %v", err)
	}
}

func TestDaemonStopsCleanlyOnASignalThatComesTwice(t *testing.T) {
	network := sitetest.Network(t)
	d := testenv.Start(t, exec.Command("starmirror", "run", "--all", "--data", t.TempDir(), "--allow-private-hosts",
		"--relay", network.RelayURL(), "--handle-resolver", network.RelayURL(), "--plc", network.PLCURL(),
		"--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"))
	// Signals that are pending together arrive as one, so send many.
	for end := time.Now().Add(signalEcho / 10); time.Now().Before(end); {
		if d.Cmd.Process.Signal(syscall.SIGTERM) != nil {
			break
		}
		time.Sleep(100 * time.Microsecond)
	}
	if code := d.Wait(t); code != 0 {
		t.Errorf("the daemon exited with %d", code)
	}
}

func TestCatIsQuietWhenItsReaderLeaves(t *testing.T) {
	files, _ := generatedRepo(t, 3000)
	var stderr strings.Builder
	cmd := exec.Command("sh", "-c", `starmirror cat "$0" | head -n 1`, tempFileWith(t, "in", files["pack"]))
	cmd.Stderr = &stderr
	if out, err := cmd.Output(); err != nil || bytes.Count(out, []byte("\n")) != 1 || stderr.Len() > 0 {
		t.Errorf("%v, stdout %q, stderr %q", err, out, stderr.String())
	}
}

func TestConvertWritesAndReadsAFIFO(t *testing.T) {
	files, _ := generatedRepo(t, 3000)
	fifo := filepath.Join(t.TempDir(), "fifo.star-lite.zst")
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	writer := exec.CommandContext(t.Context(), "starmirror", "convert", tempFileWith(t, "in", files["car"]), fifo)
	if err := writer.Start(); err != nil {
		t.Fatal(err)
	}
	if toolOutput(t, "convert", fifo, "-", "--to", "star-lite") != string(files["star-lite"]) {
		t.Error("the repo changed on its way through the FIFO")
	}
	if err := writer.Wait(); err != nil {
		t.Error(err)
	}
	if info, err := os.Stat(fifo); err != nil || info.Mode().Type() != os.ModeNamedPipe {
		t.Errorf("the FIFO was replaced: %v", err)
	}
}

func TestDemoThatIsStoppedEarlyBlamesNoRepo(t *testing.T) {
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), "starmirror", "demo", "--duration", "1h", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0")
	dir := t.TempDir()
	cmd.Env, cmd.Stderr = append(os.Environ(), "TMPDIR="+dir), &stderr
	tour, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err == nil {
		_, err = tour.Read(make([]byte, 1))
	}
	if err != nil {
		t.Fatal(err)
	}
	_ = cmd.Process.Signal(os.Interrupt)
	_ = cmd.Wait()
	toolResult{stderr: stderr.String(), code: cmd.ProcessState.ExitCode()}.expect(t, 1, "stopped before the repos were compared")
	expectEmptyFolder(t, dir)
}
