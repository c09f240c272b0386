//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/starmirror/starmirror/internal/testenv"
)

// binary is the path of the starmirror command.
var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "starmirror-e2e-")
	if err == nil {
		defer os.RemoveAll(dir)
		binary, err = testenv.Build(dir)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	m.Run()
}

// startDaemon runs `starmirror run` on free ports, with no floor of free disk.
// It demands a relay and a PLC directory, so that no test can reach the real ones.
func startDaemon(t *testing.T, data, relay, plc string, args ...string) *testenv.Process {
	t.Helper()
	return testenv.Start(t, daemonCommand(data, relay, plc, args...))
}

// daemonCommand sets its defaults through the environment, so that args override them.
func daemonCommand(data, relay, plc string, args ...string) *exec.Cmd {
	cmd := exec.Command(binary, append([]string{"run", "--data", data, "--relay", relay, "--plc", plc}, args...)...)
	cmd.Env = append(os.Environ(), "STARMIRROR_LISTEN=127.0.0.1:0", "STARMIRROR_ADMIN_LISTEN=127.0.0.1:0",
		"STARMIRROR_ALLOW_PRIVATE_HOSTS=true", "STARMIRROR_HANDLE_RESOLVER="+relay, "STARMIRROR_MIN_FREE_DISK=0")
	return cmd
}
