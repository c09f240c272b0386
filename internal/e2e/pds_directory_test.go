//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/plc"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/network"
)

func TestTheCopyAgreesWithTheReferenceDirectory(t *testing.T) {
	directory := startReferenceDirectory(t)
	host := directory.addHost(t)
	kept, ended := host.signUp(t, "kept"), host.signUp(t, "ended")
	client, err := network.New(network.Config{PLC: directory.url})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	local := plc.New(plc.Config{
		Dir: t.TempDir(), Directory: directory.url, Operations: client.Operations, Tick: 50 * time.Millisecond, Logger: zap.NewNop(),
		Wanted: func() bool { return true }, DiskLow: func() bool { return false },
	})
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { local.Run(ctx) })
	defer running.Wait()
	defer cancel()
	agrees := func(did string, known bool) {
		t.Helper()
		testenv.Eventually(t, func() error {
			want, err := client.Resolve(ctx, did)
			if got, _, ok := local.Identity(did); got != want || ok != known || local.Status().State != plc.Current {
				return fmt.Errorf("the copy has %v, and the directory %v, %v; %+v", got, want, err, local.Status())
			}
			return nil
		})
	}
	agrees(ended, true)
	directory.tombstone(t, ended)
	agrees(ended, false)
	agrees(kept, true)
}
