package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
)

// TestFileScripts gives each script old.car and new.car, two states of $DID
// signed by $KEY, and odd.car, whose paths and records are hostile.
func TestFileScripts(t *testing.T) {
	network := sitetest.Network(t)
	alice, odd := network.NewAccount(simnet.AccountConfig{}), network.NewAccount(simnet.AccountConfig{})
	alice.Write(
		simnet.Put("app.bsky.feed.post/a", simnet.PostRecord("first")),
		simnet.Put("app.bsky.feed.post/b", simnet.PostRecord("second")),
		simnet.Put("app.bsky.feed.postgate/a", simnet.SizedRecord(100)),
		simnet.Put("com.example.float/a", simnet.FloatRecord()),
	)
	files := map[string][]byte{"old.car": alice.CAR()}
	alice.Write(
		simnet.Delete("app.bsky.feed.post/a"),
		simnet.Put("app.bsky.feed.post/b", simnet.PostRecord("edited")),
		simnet.Put("app.bsky.feed.post/c", simnet.PostRecord("third")),
	)
	odd.Write(simnet.Put("a\x1b[2J\u009b\u202e\n/b\x07", simnet.PostRecord("\x1b[2J\u009b\u202e\x7f é")))
	files["new.car"], files["odd.car"] = alice.CAR(), odd.CAR()

	testscript.Run(t, testscript.Params{
		Dir:                 filepath.Join("testdata", "files"),
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) (err error) {
			env.Setenv("DID", alice.DID())
			env.Setenv("KEY", alice.State().DIDKey)
			env.Setenv("OTHERKEY", odd.State().DIDKey)
			env.Setenv("STARMIRROR_PLC", network.PLCURL())
			env.Setenv("STARMIRROR_RELAY", network.RelayURL())
			env.Setenv("STARMIRROR_HANDLE_RESOLVER", network.RelayURL())
			for name, data := range files {
				err = errors.Join(err, os.WriteFile(filepath.Join(env.WorkDir, name), data, 0o600))
			}
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": scriptExits},
	})
}

// scriptExits is "exits CODE ARG...", which runs starmirror and demands that exit code.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0
	var exit *exec.ExitError
	if err := ts.Exec("starmirror", args[1:]...); errors.As(err, &exit) {
		code = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit %d, want %s", code, args[0])
	}
}
