package mirror_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap/zaptest"

	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/network"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

const tick = 20 * time.Millisecond

// A rig is a mirror on real Pebble and real sockets, beside the network that it mirrors.
type rig struct {
	*testing.T
	net   *simnet.Network
	relay *simnet.Relay
	cfg   mirror.Config
	odd   oddNetwork
	files vfs.FS

	store  *store.Store
	m      *mirror.Mirror
	cancel context.CancelFunc
	done   chan error
}

func newRig(t *testing.T, network simnet.Config) *rig {
	t.Parallel()
	n, err := simnet.Start(network)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{T: t, net: n, relay: n.Relay(), files: vfs.NewMem(), cfg: mirror.Config{
		All: true, Tick: tick, TempDir: t.TempDir(), Logger: zaptest.NewLogger(t),
		Stream: consumer.Config{MinBackoff: tick / 4, MaxBackoff: 4 * tick},
	}}
	t.Cleanup(func() {
		r.stop()
		n.Close()
	})
	return r
}

// synced returns a running rig with one account, whose repo the mirror has.
func synced(t *testing.T, records int) (*rig, *simnet.Account) {
	r := newRig(t, simnet.Config{})
	a := r.account(records)
	r.start()
	r.awaitIdle()
	r.awaitEqual(a)
	return r, a
}

func (r *rig) account(records int) *simnet.Account {
	return r.net.NewAccount(simnet.AccountConfig{Records: records})
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) open() {
	r.Helper()
	client, err := network.New(network.Config{Relay: r.relay.URL(), PLC: r.net.PLCURL(), AllowPrivateHosts: true})
	r.must(err)
	r.Cleanup(client.Close)
	r.store, err = store.Open("store", store.Options{FS: r.files, CacheSize: 8 << 20})
	r.must(err)
	cfg, odd := r.cfg, r.odd
	odd.Directory, odd.Hosts = client, client
	cfg.Relay, cfg.Directory, cfg.Hosts = r.relay.URL(), &odd, &odd
	r.m, err = mirror.New(r.store, cfg)
	r.must(err)
}

func (r *rig) run() {
	ctx, cancel := context.WithCancel(context.Background())
	m, done := r.m, make(chan error, 1)
	r.cancel, r.done = cancel, done
	go func() { done <- m.Run(ctx) }()
}

// start runs a mirror, and waits for its subscription.
func (r *rig) start() {
	r.Helper()
	before := len(r.relay.Cursors())
	r.open()
	r.run()
	r.await("a subscription", func() bool { return len(r.relay.Cursors()) > before && r.m.Stats().Cursor.Relay == r.relay.URL() })
}

func (r *rig) stop() {
	r.Helper()
	if r.cancel != nil {
		r.cancel()
		r.cancel = nil
		r.must(errors.Join(<-r.done, r.store.Close()))
	}
}

func (r *rig) await(what string, holds func() bool) {
	r.Helper()
	testenv.Eventually(r, func() error {
		if holds() {
			return nil
		}
		return fmt.Errorf("waiting for %s; the mirror is at %+v", what, r.m.Stats())
	})
}

// awaitCursor waits until every event so far has been handled.
func (r *rig) awaitCursor() {
	r.Helper()
	r.await("the cursor", func() bool { return r.m.Stats().Cursor.Seq == r.relay.LastSeq() })
}

// awaitIdle waits until there is also no job and no reconciliation left.
func (r *rig) awaitIdle() {
	r.Helper()
	r.awaitCursor()
	r.await("the end of all work", func() bool {
		s := r.m.Stats()
		return !s.Reconciling && r.m.Stats().Repos.Jobs == 0 && s.ParkedBytes == 0
	})
}

func (r *rig) head(a *simnet.Account) store.Head {
	r.Helper()
	h, err := r.store.Head(a.DID())
	r.must(err)
	return h
}

func (r *rig) standing(a *simnet.Account) mirror.Standing {
	h := r.head(a)
	return r.m.Standing(&h)
}

// equal has indigo compare what the mirror would serve with the account's true state.
func (r *rig) equal(a *simnet.Account) error {
	view, err := r.store.View(a.DID())
	if err != nil {
		return err
	}
	defer view.Close()
	h := view.Head
	if s := r.m.Standing(&h); !s.Served() || h.CommitCID().String() != a.State().Commit {
		return fmt.Errorf("%s is %+v at %s, want %s; its job is %+v", a.DID(), s, h.Rev, a.State().Rev, h.Job)
	}
	repo, err := view.Repo()
	if err != nil {
		return err
	}
	var car bytes.Buffer
	if err := repo.WriteCAR(&car, star.Options{}); err != nil {
		return err
	}
	var size int64
	records := a.Records()
	for path, record := range records {
		size += int64(len(path) + len(record))
	}
	if h.Records != int64(len(records)) || h.Bytes != size {
		return fmt.Errorf("the head counts %d records and %d bytes, want %d and %d", h.Records, h.Bytes, len(records), size)
	}
	return a.Compare(&car)
}

func (r *rig) awaitEqual(accounts ...*simnet.Account) {
	r.Helper()
	for _, a := range accounts {
		testenv.Eventually(r, func() error { return r.equal(a) })
	}
}

func (r *rig) awaitStatus(a *simnet.Account, status string) {
	r.Helper()
	r.await("the status "+status, func() bool { s := r.standing(a); return s.Known && s.Status == status })
}

func (r *rig) wantDownloads(a *simnet.Account, want int) {
	r.Helper()
	if got := r.net.Requests(simnet.GetRepo, a.DID()); got != want {
		r.Errorf("the repo was downloaded %d times, want %d", got, want)
	}
}

// divergences returns the account's log, oldest first.
func (r *rig) divergences(a *simnet.Account) []store.Divergence {
	r.Helper()
	list, err := r.store.Divergences(a.DID(), 0, 1000)
	r.must(err)
	slices.Reverse(list)
	return list
}

// wantRepaired waits for the mirror to rest, and checks the kinds in the account's log.
func (r *rig) wantRepaired(a *simnet.Account, kinds ...string) []store.Divergence {
	r.Helper()
	r.awaitIdle()
	list := r.divergences(a)
	if !slices.EqualFunc(list, kinds, func(d store.Divergence, kind string) bool { return d.Kind == kind && d.Repaired }) {
		r.Fatalf("the log has %+v, want %v, all repaired", list, kinds)
	}
	return list
}

func (r *rig) awaitGate(g *simnet.Gate) {
	r.Helper()
	select {
	case <-g.Arrived():
	case <-time.After(testenv.Patience):
		r.Fatal("no download came")
	}
}

func post(rkey, text string) simnet.Op {
	return simnet.Put("app.bsky.feed.post/"+rkey, simnet.PostRecord(text))
}

func unpost(rkey string) simnet.Op { return simnet.Delete("app.bsky.feed.post/" + rkey) }
