package simnet

import (
	"bytes"
	"context"
	"testing"

	comatproto "github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/syntax"
)

func TestRunLosesCommitsButNeverTheLast(t *testing.T) {
	n := start(t, Config{Seed: 1})
	accounts := n.Populate(30)
	seen := map[string]string{}
	for _, a := range accounts {
		_, err := syntax.ParseHandle(a.Handle())
		check(t, err)
		seen[a.DID()] = a.State().Commit
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan RunStats)
	go func() { done <- n.Run(ctx, 2000, 0.2) }()
	eventually(t, "200 commits", func() bool {
		check(t, ask(n.Relay().Server, GetRepo, accounts[1]).err) // for the race detector
		return n.Relay().LastSeq() >= 200
	})
	cancel()
	stats := <-done
	equal(t, "some lost", stats.Lost > 0, true)
	equal(t, "emitted", int64(stats.Commits-stats.Lost), n.Relay().LastSeq())

	conn := dial(t, n.Relay(), "cursor=0")
	for range n.Relay().LastSeq() {
		_, frame, err := conn.ReadMessage()
		check(t, err)
		_, payload := splitFrame(t, frame)
		var msg comatproto.SyncSubscribeRepos_Commit
		check(t, msg.UnmarshalCBOR(bytes.NewReader(payload)))
		seen[msg.Repo] = msg.Commit.String()
	}
	for _, a := range accounts {
		equal(t, "last commit on the stream", seen[a.DID()], a.State().Commit)
	}
	equal(t, "markup", bytes.Contains(accounts[0].Records()[MarkupPath], []byte("<script>")), true)
}

func TestPreparedCommitsBecomeTrueWhenReleased(t *testing.T) {
	n := start(t, Config{History: 1})
	accounts := n.NewAccounts(3, AccountConfig{Records: 50})
	before := accounts[0].State()
	events := n.Prepare(accounts, 20)
	equal(t, "state", accounts[0].State(), before)
	for _, e := range events[:10] {
		msg := decodeCommit(t, e)
		a := n.Account(msg.Repo)
		check(t, verifyCommit(t, msg, a.State().DIDKey))
		equal(t, "prevData", msg.PrevData.String(), a.State().Root)
		e.Emit()
		equal(t, "commit", a.State().Commit, msg.Commit.String())
	}
	last, err := n.Release(t.Context(), events[10:], 5000)
	check(t, err)
	equal(t, "last seq", last, 20)
	check(t, verifyCommit(t, decodeCommit(t, accounts[0].WriteRandom(1)), before.DIDKey))
}

func BenchmarkNewAccounts(b *testing.B) {
	start(b, Config{History: 1}).NewAccounts(b.N, AccountConfig{Records: 10})
}

func BenchmarkPrepare(b *testing.B) {
	n := start(b, Config{History: 1})
	accounts := n.NewAccounts(100, AccountConfig{Records: 2000})
	b.ResetTimer()
	n.Prepare(accounts, b.N)
}

func BenchmarkRelease(b *testing.B) {
	n := start(b, Config{History: 1})
	events := n.Prepare(n.NewAccounts(100, AccountConfig{Records: 2000}), b.N)
	conn := dial(b, n.Relay(), "")
	b.ResetTimer()
	_, err := n.Release(b.Context(), events, 0)
	check(b, err)
	for range b.N {
		_, _, err := conn.NextReader()
		check(b, err)
	}
}
