package simnet

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"time"

	comatproto "github.com/bluesky-social/indigo/api/atproto"
	"github.com/ipld/go-car"
)

// blocksOf returns the CIDs of a CAR's blocks, and the error that ended it, or nil for a clean end.
func blocksOf(t *testing.T, data []byte) (cids []string, err error) {
	t.Helper()
	reader, err := car.NewCarReader(bytes.NewReader(data))
	check(t, err)
	for {
		block, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return cids, nil
		} else if err != nil {
			return cids, err
		}
		cids = append(cids, block.Cid().String())
	}
}

func TestExportsAreShuffledAndRepeatBlocks(t *testing.T) {
	a := start(t, Config{}).NewAccount(AccountConfig{Records: 300})
	cids, err := blocksOf(t, ask(a.Host().Server, GetRepo, a).body)
	check(t, err)
	unique := map[string]bool{}
	for _, c := range cids {
		unique[c] = true
	}
	equal(t, "repeats", len(unique) < len(cids), true)
	equal(t, "commit first", cids[0] == a.State().Commit, false)
}

func TestExportFaults(t *testing.T) {
	n := start(t, Config{Hosts: 1})
	a, other := n.NewAccount(AccountConfig{Records: 30}), n.NewAccount(AccountConfig{Records: 3})
	host := a.Host().Server
	old := a.State()
	a.WriteRandom(1)
	once := func(f Fault) answer {
		f.DID, f.Times = a.DID(), 1
		host.Inject(f)
		check(t, other.Compare(ask(host, GetRepo, other).reader()))
		got := ask(host, GetRepo, a)
		check(t, a.Compare(ask(host, GetRepo, a).reader()))
		return got
	}
	read := func(kind FaultKind) *Export {
		export, err := ReadCAR(once(Fault{Kind: kind}).reader())
		check(t, err)
		return export
	}

	equal(t, "500", once(Fault{Kind: ServerError}).status, 500)
	equal(t, "410", once(Fault{Kind: Gone}).status, 410)
	limited := once(Fault{Kind: RateLimited, Delay: 90 * time.Second})
	equal(t, "429", limited.outcome()+" "+limited.header.Get("Retry-After"), "429 RateLimitExceeded 90")
	bare := once(Fault{Kind: RateLimitedBare})
	equal(t, "bare 429", bare.outcome()+bare.header.Get("Retry-After"), "429")
	check(t, a.Compare(once(Fault{Kind: Slow, Delay: time.Millisecond}).reader()))

	for _, kind := range []FaultKind{CutBetweenBlocks, CutMidBlock, CutInLength, CutConnection} {
		cut := once(Fault{Kind: kind})
		equal(t, "broken connection", cut.err != nil, kind == CutConnection)
		_, err := blocksOf(t, cut.body)
		equal(t, "parses cleanly", err == nil, kind == CutBetweenBlocks || kind == CutConnection)
		_, err = ReadCAR(cut.reader())
		failsWith(t, err, "CAR")
	}

	check(t, other.Compare(once(Fault{Kind: OtherAccount, Other: other}).reader()))
	equal(t, "a stranger's", n.Account(read(OtherAccount).DID), nil)
	equal(t, "stale", read(StaleExport).Commit, old.Commit)
	bad := read(BadSignature)
	equal(t, "root", bad.Root, a.State().Root)
	failsWith(t, bad.VerifySignature(old.DIDKey), "signature invalid")
	loose := read(NonCanonicalExport)
	check(t, loose.VerifySignature(old.DIDKey))
	equal(t, "canonical", loose.Root == indigoRoot(t, loose.Records), false)
	equal(t, "signed", a.Signed(bad.Commit) || a.Signed(loose.Commit), false)
}

func inBackground(s *Server, a *Account) <-chan answer {
	done := make(chan answer, 1)
	go func() { done <- ask(s, GetRepo, a) }()
	return done
}

func TestHeldRequestsGoOnWhenClearedAndEndOnClose(t *testing.T) {
	n := start(t, Config{})
	a := n.NewAccount(AccountConfig{Records: 30})
	host := a.Host().Server
	hold := func(kind FaultKind) (<-chan answer, func()) {
		before := host.Requests(AnyMethod, "")
		clearFault := host.Inject(Fault{Kind: kind, Delay: time.Hour})
		done := inBackground(host, a)
		eventually(t, "the request arrives", func() bool { return host.Requests(AnyMethod, "") > before })
		select {
		case <-done:
			t.Fatalf("fault %d did not hold the request", kind)
		case <-time.After(30 * time.Millisecond):
		}
		return done, clearFault
	}
	for _, kind := range []FaultKind{Hang, Slow, Trickle} {
		done, clearFault := hold(kind)
		clearFault()
		check(t, a.Compare((<-done).reader()))
	}
	done, _ := hold(Hang)
	n.Close()
	equal(t, "failed", (<-done).err != nil, true)
}

func TestGatesHoldAroundTheSnapshot(t *testing.T) {
	a := start(t, Config{}).NewAccount(AccountConfig{Records: 5})
	for _, point := range []GatePoint{BeforeSnapshot, AfterSnapshot} {
		gate := a.Host().Gate(a.DID(), point)
		done := inBackground(a.Host().Server, a)
		<-gate.Arrived()
		a.WriteRandom(1)
		gate.Release()
		export, err := ReadCAR((<-done).reader())
		check(t, err)
		equal(t, "has the write", export.Commit == a.State().Commit, point == BeforeSnapshot)
	}
}

func TestListingFaults(t *testing.T) {
	n := start(t, Config{Hosts: 1})
	n.NewAccounts(3, AccountConfig{})
	host := n.Hosts()[0].Server
	cursors := func(kind FaultKind) (count int) {
		defer host.ClearFaults()
		host.Inject(Fault{Kind: kind})
		seen, cursor := map[string]bool{}, ""
		for range 10 {
			cursor = *parse[comatproto.SyncListRepos_Output](t, call(host, ListRepos, "limit=2&cursor="+cursor)).Cursor
			seen[cursor] = true
		}
		return len(seen)
	}
	equal(t, "endless cursors", cursors(EndlessListing), 10)
	equal(t, "repeated cursors", cursors(RepeatedListing), 1)
	host.Inject(Fault{Kind: OversizedListing, Times: 1})
	equal(t, "oversized", len(call(host, ListRepos, "").body) > 64<<20, true)
	equal(t, "rows", len(listed(t, host)), 3)
	equal(t, "bad limit", call(host, ListRepos, "limit=1001").outcome(), "400 InvalidRequest")
}

func TestDownAndUp(t *testing.T) {
	n := start(t, Config{})
	a := n.NewAccount(AccountConfig{})
	n.PLC().Down()
	equal(t, "failed", fetchDocument(a).err != nil, true)
	n.PLC().Up()
	equal(t, "status", fetchDocument(a).status, 200)
}
