package mirror_test

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mirror"
)

// An oddNetwork misbehaves in ways that the simulated one does not offer.
type oddNetwork struct {
	mirror.Directory
	mirror.Hosts
	resolve func(mirror.Identity, error) (mirror.Identity, error)
	list    func(host, cursor string) ([]mirror.Listing, string)
}

func (n *oddNetwork) Resolve(ctx context.Context, did string) (mirror.Identity, error) {
	if n.resolve == nil {
		return n.Directory.Resolve(ctx, did)
	}
	return n.resolve(n.Directory.Resolve(ctx, did))
}

func (n *oddNetwork) ListRepos(ctx context.Context, host, cursor string) ([]mirror.Listing, string, error) {
	if n.list != nil {
		if rows, next := n.list(host, cursor); rows != nil {
			return rows, next, nil
		}
	}
	return n.Hosts.ListRepos(ctx, host, cursor)
}

func TestAHostThatListsForeverHoldsUpNoRoundAndCausesFewLookUps(t *testing.T) {
	r := newRig(t, simnet.Config{})
	victims := r.net.NewAccounts(3, simnet.AccountConfig{Host: r.net.Hosts()[0]})
	r.odd.list = func(host, cursor string) ([]mirror.Listing, string) {
		if host != r.net.Hosts()[1].URL() {
			return nil, ""
		}
		page, _ := strconv.Atoi(cursor)
		// The first row is new each time, so that no page looks like a repeat.
		return []mirror.Listing{{DID: fmt.Sprint("did:x:", page)}, {DID: victims[page%3].DID(), Active: true}}, strconv.Itoa(page + 1)
	}
	r.cfg.Owns = func(did string) bool { return r.net.Account(did) != nil }
	r.start()
	r.awaitIdle()
	victims[0].Delete()
	r.must(r.m.Reconcile())
	r.awaitStatus(victims[0], "missing")
	if got := r.net.Requests(simnet.ResolveDID, victims[1].DID()); got > 10 {
		t.Errorf("a stranger's listing caused %d look-ups of one DID", got)
	}
}

func TestAnAccountWhoseDIDIsGoneCanStillBeWithdrawn(t *testing.T) {
	for status, failure := range map[string]error{"missing": mirror.ErrUnknownDID, "inactive": context.DeadlineExceeded} {
		t.Run(status, func(t *testing.T) {
			r := newRig(t, simnet.Config{})
			a := r.account(5)
			var gone atomic.Bool
			r.odd.resolve = func(id mirror.Identity, err error) (mirror.Identity, error) {
				if gone.Load() {
					return mirror.Identity{}, failure
				}
				return id, err
			}
			r.start()
			r.awaitIdle()
			gone.Store(true)
			a.Delete()
			r.must(r.m.Reconcile())
			r.awaitStatus(a, status)
			a.Reactivate()
			gone.Store(false)
			r.awaitEqual(a)
		})
	}
}

func TestADIDThatKeepsMovingIsLookedUpEverMoreSlowly(t *testing.T) {
	r := newRig(t, simnet.Config{Hosts: 3})
	a := r.net.NewAccount(simnet.AccountConfig{Host: r.net.Hosts()[2]})
	var lookups atomic.Int64
	r.odd.resolve = func(id mirror.Identity, err error) (mirror.Identity, error) {
		id.Host = r.net.Hosts()[lookups.Add(1)%2].URL()
		return id, err
	}
	r.start()
	r.await("some attempts", func() bool { return r.head(a).Job.Attempts >= 5 })
	if got := lookups.Load(); got > 30 {
		t.Errorf("the DID was looked up %d times", got)
	}
}

func TestEventsDoNotWaitForEverOnADIDThatFails(t *testing.T) {
	r, a := synced(t, 5)
	mend := r.net.PLC().Inject(simnet.Fault{Kind: simnet.ServerError})
	a.Identity().Emit()
	a.WriteRandom(1).Emit()
	r.await("the parking", func() bool { return r.m.Stats().ParkedBytes > 0 })
	r.await("its end", func() bool { return r.m.Stats().ParkedBytes == 0 })
	mend()
	r.awaitEqual(a)
}

func TestACommitThatExpandsBeyondABatchIsLeftToADownload(t *testing.T) {
	r, a := synced(t, 5)
	var twins []simnet.Op
	record := simnet.SizedRecord(200_000)
	for i := range 200 {
		twins = append(twins, simnet.Put(fmt.Sprint("com.example.twin/", i), record))
	}
	a.Write(twins...).Emit()
	r.await("the download", func() bool { return r.head(a).Rev == a.State().Rev })
	r.wantDownloads(a, 2)
}

func TestARelaysEarlierTakedownIsFoundAndEndsWithThatRelay(t *testing.T) {
	r := newRig(t, simnet.Config{})
	a := r.account(5)
	r.relay.Takedown(a)
	r.start()
	r.awaitStatus(a, "takendown")
	r.awaitIdle()
	r.stop()

	var err error
	r.relay, err = r.net.AddRelay(simnet.RelayConfig{})
	r.must(err)
	r.relay.Forget(a)
	r.start()
	r.awaitEqual(a)
}
