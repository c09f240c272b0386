package simnet

import (
	"context"
	"fmt"
	"slices"
	"testing"

	comatproto "github.com/bluesky-social/indigo/api/atproto"
	"github.com/gorilla/websocket"
)

// relayWith returns a relay that has sent count frames, and an event to send more with.
func relayWith(t *testing.T, config RelayConfig, count int) (*Relay, Event) {
	n := start(t, Config{Relay: config})
	event := n.NewAccount(AccountConfig{}).Identity()
	n.Relay().Emit(slices.Repeat([]Event{event}, count)...)
	return n.Relay(), event
}

func expectEnd(t *testing.T, conn *websocket.Conn, text string) {
	t.Helper()
	_, _, err := conn.ReadMessage()
	failsWith(t, err, text)
}

func TestCursors(t *testing.T) {
	for _, c := range []struct{ query, silent, noticed string }{
		{"", "7", "7"},
		{"cursor=0", "4 5 6 7", "4 5 6 7"},
		{"cursor=2", "4 5 6 7", "OutdatedCursor 4 5 6 7"},
		{"cursor=3", "4 5 6 7", "4 5 6 7"},
		{"cursor=5", "6 7", "6 7"},
		{"cursor=6", "7", "7"},
		{"cursor=99", "7", "FutureCursor"},
	} {
		for notices, want := range map[bool]string{false: c.silent, true: c.noticed} {
			r, event := relayWith(t, RelayConfig{CursorNotices: notices}, 6)
			r.Trim(3)
			conn := dial(t, r, c.query)
			equal(t, "seq", event.Emit(), 7)
			expect(t, conn, want)
			if want == "FutureCursor" {
				expectEnd(t, conn, "1008")
			}
		}
	}
}

func TestReplaysAndRawFrames(t *testing.T) {
	r, event := relayWith(t, RelayConfig{FirstSeq: 11}, 3)
	conn := dial(t, r, "")
	r.Replay(11, 12)
	r.ReplayAsNew(12, 13)
	r.Skip(5)
	r.net.RawEvent(func(seq int64) []byte { return infoFrame(fmt.Sprint("Kept", seq), "") }).Emit()
	event.Emit()
	expect(t, conn, "11 12 14 15 Kept21 22")

	late := dial(t, r, "cursor=12")
	expect(t, late, "13 14 15 Kept21 22")
	equal(t, "cursors", fmt.Sprint(r.Cursors()), "[-1 12]")
}

func TestDropDownAndRestart(t *testing.T) {
	r, event := relayWith(t, RelayConfig{}, 3)
	for _, cut := range []func(){r.DropConnections, func() { r.Restart(2) }, r.Down} {
		conn := dial(t, r, "")
		check(t, r.WaitSubscribers(t.Context(), 1))
		cut()
		equal(t, "subscribers", r.Subscribers(), 0)
		expectEnd(t, conn, "1006")
	}
	event.Emit()
	equal(t, "refused", call(r.Server, ListHosts, "").err != nil, true)
	r.Up()
	expect(t, dial(t, r, "cursor=0"), "2")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	failsWith(t, r.WaitSubscribers(ctx, 5), "of 5 subscribers")
}

func TestSubscriberThatFallsOutOfTheWindowIsDismissed(t *testing.T) {
	r, event := relayWith(t, RelayConfig{Window: 3}, 0)
	conn := dial(t, r, "")
	check(t, r.WaitSubscribers(t.Context(), 1))
	r.log.update(func() {
		for range 4 {
			r.log.number(event.messages[0])
		}
	})
	expect(t, conn, "ConsumerTooSlow")
}

func TestATakedownIsOneRelaysOwn(t *testing.T) {
	n := start(t, Config{})
	first := n.Relay()
	second, err := n.AddRelay(RelayConfig{FirstSeq: 100, NoListHosts: true})
	check(t, err)
	a := n.NewAccount(AccountConfig{Records: 2})
	first.Takedown(a).Emit()
	a.WriteRandom(1).Emit()
	a.WriteRandom(1).Emit()
	equal(t, "seqs", fmt.Sprint(first.LastSeq(), second.LastSeq()), "1 101")
	equal(t, "first", ask(first.Server, GetLatestCommit, a).outcome(), "403 RepoTakendown")
	equal(t, "second", ask(second.Server, GetLatestCommit, a).outcome(), "200")
	equal(t, "host", ask(a.Host().Server, GetRepo, a).outcome(), "200")
	equal(t, "restored", decode(t, first.Restore(a), new(comatproto.SyncSubscribeRepos_Account)).Active, true)

	hosts := parse[comatproto.SyncListHosts_Output](t, call(first.Server, ListHosts, "")).Hosts
	equal(t, "hosts", fmt.Sprint(len(hosts), " http://", hosts[1].Hostname), "2 "+n.Hosts()[1].URL())
	equal(t, "no listHosts", call(second.Server, ListHosts, "").outcome(), "400 InvalidRequest")
}

func TestARelayCanKnowLess(t *testing.T) {
	n := start(t, Config{})
	r, accounts := n.Relay(), n.NewAccounts(5, AccountConfig{})
	a := accounts[0]
	r.Forget(accounts[:2]...)
	equal(t, "rows", len(listed(t, r.Server)), 3)
	equal(t, "status", ask(r.Server, GetRepoStatus, a).outcome(), "404 RepoNotFound")
	a.Identity().Emit()
	thaw := r.Freeze(a)
	a.Delete()
	equal(t, "rows", len(listed(t, r.Server)), 4)
	thaw()
	equal(t, "rows", len(listed(t, r.Server)), 3)
}
