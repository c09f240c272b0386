package dialects

import (
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atdata"

	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

// emitRetired sends a frame of a type that the protocol has dropped.
func emitRetired(t *testing.T, network *simnet.Network, kind string, a *simnet.Account) {
	network.RawEvent(func(seq int64) (frame []byte) {
		for _, part := range []map[string]any{{"op": 1, "t": kind}, {"seq": seq, "did": a.DID(), "time": "2024-01-01T00:00:00Z"}} {
			data, err := atdata.MarshalCBOR(part)
			if err != nil {
				t.Error(err)
			}
			frame = append(frame, data...)
		}
		return frame
	}).Emit()
}

func TestRetiredFramesMakeTheMirrorAskAgain(t *testing.T) {
	network := sitetest.Network(t)
	accounts := network.NewAccounts(4, simnet.AccountConfig{Records: 5, Host: network.Hosts()[0]})
	deleted, renamed, moved, alive := accounts[0], accounts[1], accounts[2], accounts[3]
	s := start(t, sitetest.Settings(t, network, accounts...))
	for _, a := range accounts {
		s.awaitServed(a)
	}
	// The usual events of these changes are never sent.
	deleted.Delete()
	renamed.SetHandle("renamed.test")
	moved.Migrate(network.Hosts()[1], 0)
	emitRetired(t, network, "#tombstone", alive)
	emitRetired(t, network, "#tombstone", deleted)
	emitRetired(t, network, "#handle", renamed)
	emitRetired(t, network, "#migrate", moved)

	s.awaitRefused(deleted, "RepoNotFound")
	s.awaitReport(renamed, "renamed.test")
	s.awaitReport(moved, network.Hosts()[1].URL())
	s.export(alive).Want(t, http.StatusOK)
	if cursors := network.Relay().Cursors(); len(cursors) != 1 {
		t.Errorf("it connected with the cursors %v", cursors)
	}
}

func TestAFirehoseThatMovesAndThenLosesItsUpgradeHeader(t *testing.T) {
	network := sitetest.Network(t)
	a := network.NewAccount(simnet.AccountConfig{Records: 5})
	var broken atomic.Bool
	moved := front(t, network.RelayURL(), once(&broken, new(atomic.Int32), http.StatusUnauthorized, `{"error":"AuthMissing"}`))
	settings := sitetest.Settings(t, network, a)
	settings.Relay = front(t, network.RelayURL(), func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		http.Redirect(w, r, moved+r.URL.Path, http.StatusMovedPermanently) // without the query
	})
	s := start(t, settings)
	s.awaitServed(a)
	seq := a.WriteRandom(1).Emit()
	s.awaitServed(a)

	broken.Store(true)
	network.Relay().DropConnections()
	testenv.Eventually(t, func() error { return sitetest.Get(t, s.admin+"/api/status").Check(http.StatusOK, "HTTP 401") })
	a.WriteRandom(1).Emit()
	broken.Store(false)
	s.awaitServed(a)
	if cursors := network.Relay().Cursors(); cursors[len(cursors)-1] != seq {
		t.Errorf("it connected with the cursors %v, and the last should be %d", cursors, seq)
	}
}
