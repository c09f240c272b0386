package mirror_test

import (
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/network"
)

// The first answer is two days old by the time of the download, as it is in the queue of a large host.
func TestADownloadThatHasWaitedRenewsItsKeyFromTheCopy(t *testing.T) {
	for name, changed := range map[string]bool{"unchanged": false, "changed": true} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, simnet.Config{})
			a := r.account(3)
			client, err := network.New(network.Config{PLC: r.net.PLCURL()})
			r.must(err)
			defer client.Close()
			id, err := client.Resolve(t.Context(), a.DID())
			r.must(err)
			asOf := time.Now().Add(-time.Second).Truncate(time.Second)
			answers := make(chan time.Time, 1)
			answers <- asOf.Add(-48 * 3600 * tick)
			r.cfg.Recall = func(string) (mirror.Identity, time.Time, bool) {
				select {
				case old := <-answers:
					return id, old, true
				default:
				}
				if changed {
					return mirror.Identity{Key: id.Key, Host: id.Host, Handle: "other.test"}, asOf, true
				}
				return id, asOf, true
			}
			r.start()
			r.awaitEqual(a)
			h, lookups := r.head(a), r.m.Stats().Lookups
			if h.Key != id.Key || lookups > 0 != changed || h.Resolved.Equal(asOf) == changed {
				t.Errorf("after %d look-ups, the key is %v as of %v", lookups, h.Key, h.Resolved)
			}
		})
	}
}
