package simnet

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/ipfs/go-cid"
)

// Few paths and as many deletes as puts make trees grow, lose layers and empty again.
func TestCommitsInvertUnderIndigoAndGiveItsRoot(t *testing.T) {
	n := start(t, Config{Seed: 1})
	for round, paths := range []int{2, 5, 20, 60, 300, 300} {
		rng := rand.New(rand.NewPCG(uint64(round), 0))
		a := n.NewAccount(AccountConfig{Curve: Curve(round % 2)})
		model := map[string][]byte{}
		for step := range 120 {
			var ops []Op
			for _, i := range rng.Perm(paths)[:1+rng.IntN(min(paths, 12))] {
				op := Delete(fmt.Sprintf("com.example.thing%d/%d", round, i))
				if delete(model, op.Path); rng.IntN(2) == 0 {
					op.Record = PostRecord(fmt.Sprint(step, i))
					model[op.Path] = op.Record
				}
				ops = append(ops, op)
			}
			before := a.State()
			msg := decodeCommit(t, a.Write(ops...))
			after := a.State()
			if len(msg.Ops) > 0 {
				check(t, verifyCommit(t, msg, after.DIDKey))
			}
			equal(t, "prevData", msg.PrevData.String(), before.Root)
			equal(t, "since", *msg.Since, before.Rev)
			equal(t, "rev rises", msg.Rev > before.Rev, true)
			equal(t, "commit", msg.Commit.String(), after.Commit)
			equal(t, "root", after.Root, indigoRoot(t, model))
			equal(t, "count", after.Records, len(model))
		}
		equal(t, "records", maps.EqualFunc(a.Records(), model, bytes.Equal), true)
	}
}

func TestRandomWritesVerify(t *testing.T) {
	a := start(t, Config{Seed: 2}).NewAccount(AccountConfig{Records: 2000})
	actions := map[string]bool{}
	for _, count := range append(slices.Repeat([]int{1, 1, 1, 3}, 50), 200) {
		msg := decodeCommit(t, a.WriteRandom(count))
		check(t, verifyCommit(t, msg, a.State().DIDKey))
		equal(t, "ops", len(msg.Ops), count)
		for _, op := range msg.Ops {
			actions[op.Action] = true
		}
	}
	equal(t, "actions seen", len(actions), 3)
	equal(t, "root", a.State().Root, indigoRoot(t, a.Records()))
	check(t, a.Compare(bytes.NewReader(a.CAR())))
}

func TestStyles(t *testing.T) {
	n := start(t, Config{Seed: 3})
	a := n.NewAccount(AccountConfig{Records: 500})
	root := a.State().Root

	msg := decodeCommit(t, a.Write())
	equal(t, "ops of an empty write", len(msg.Ops), 0)
	cids, err := blocksOf(t, msg.Blocks)
	check(t, err)
	equal(t, "its blocks", fmt.Sprint(cids), "["+a.State().Commit+"]")

	msg = decodeCommit(t, a.WriteAs(IdenticalUpdate))
	equal(t, "action", msg.Ops[0].Action, "update")
	equal(t, "prev", *msg.Ops[0].Prev, *msg.Ops[0].Cid)

	msg = decodeCommit(t, a.WriteAs(CreateThenDelete))
	equal(t, "actions", msg.Ops[0].Action+" "+msg.Ops[1].Action, "create delete")
	equal(t, "prev of the delete", msg.Ops[1].Prev, nil)
	_, slice, err := repo.LoadRepoFromCAR(t.Context(), bytes.NewReader(msg.Blocks))
	check(t, err)
	_, err = slice.RecordStore.Get(t.Context(), cid.Cid(*msg.Ops[0].Cid))
	failsWith(t, err, "could not find")
	equal(t, "root", a.State().Root, root)

	// Given back its prevData and prevs, a legacy commit must at times still fail, for lack of proof blocks.
	lacksProof := 0
	for _, path := range slices.Sorted(maps.Keys(a.Records()))[100:140] {
		normal := decodeCommit(t, a.Write(Delete(path)))
		a.Rollback(1)
		legacy := decodeCommit(t, a.WriteAs(Legacy, Delete(path)))
		check(t, verifyCommit(t, legacy, a.State().DIDKey))
		equal(t, "prevData", legacy.PrevData, nil)
		equal(t, "prev", legacy.Ops[0].Prev, nil)
		if legacy.PrevData, legacy.Ops = normal.PrevData, normal.Ops; verifyCommit(t, legacy, a.State().DIDKey) != nil {
			lacksProof++
		}
	}
	equal(t, "some lack proof", lacksProof > 0, true)
}

func TestOddRecordsAreExported(t *testing.T) {
	a := start(t, Config{Seed: 4}).NewAccount(AccountConfig{Records: 200})
	twin, asNode := PostRecord("twin"), a.NodeRecord()
	event := a.Write(
		Put("com.example.odd/float", FloatRecord()), Put("com.example.odd/big", SizedRecord(1<<20)),
		Put("com.example.odd/twin1", twin), Put("com.example.odd/twin2", twin), Put("com.example.odd/node", asNode),
	)
	check(t, verifyCommit(t, decodeCommit(t, event), a.State().DIDKey))
	check(t, a.Compare(bytes.NewReader(a.CAR())))
	equal(t, "the record is still a node", bytes.Equal(a.NodeRecord(), asNode), true)
}

func TestEachForgeryHasItsFlawAndChangesNothing(t *testing.T) {
	refusals := map[Forgery]string{
		WrongKey: "signature invalid", OmittedOp: "didn't match prevData", AlteredRecord: "integrity", MissingRecord: "could not find",
		EnvelopeRev: "did not match commit", EnvelopeRepo: "did not match commit", EnvelopeCommit: "commit field",
		NonTIDRev: "TID", InvalidPath: "invalid repo path",
	}
	n := start(t, Config{Seed: 5})
	for _, records := range []int{0, 1, 300} {
		a := n.NewAccount(AccountConfig{Records: records})
		before := a.State()
		for _, kind := range Forgeries() {
			t.Run(fmt.Sprint(kind, "/", records), func(t *testing.T) {
				msg := decodeCommit(t, a.Forge(kind))
				equal(t, "state", a.State(), before)
				equal(t, "signed", n.Signed(a.DID(), msg.Commit.String()), false)
				err := verifyCommit(t, msg, before.DIDKey)
				switch kind {
				case FutureRev:
					check(t, err)
					equal(t, "in the future", time.Until(syntax.TID(msg.Rev).Time()) > time.Hour, true)
				case NonCanonical:
					check(t, err)
					commit, slice, err := repo.LoadRepoFromCAR(t.Context(), bytes.NewReader(msg.Blocks))
					check(t, err)
					all := a.Records()
					for _, op := range msg.Ops {
						record, err := slice.RecordStore.Get(t.Context(), cid.Cid(*op.Cid))
						check(t, err)
						all[op.Path] = record.RawData()
					}
					equal(t, "canonical", commit.Data.String() == indigoRoot(t, all), false)
				default:
					failsWith(t, err, refusals[kind])
				}
			})
		}
		check(t, a.Compare(bytes.NewReader(a.CAR())))
		check(t, verifyCommit(t, decodeCommit(t, a.WriteRandom(1)), before.DIDKey))
		equal(t, "the old state is signed", n.Signed(a.DID(), before.Commit), true)
	}
}

func TestASeedFixesEverything(t *testing.T) {
	run := func(seed uint64) (states []State) {
		n := start(t, Config{Seed: seed, Epoch: time.Unix(1_750_000_000, 0)})
		for _, a := range n.Populate(10) {
			a.WriteRandom(5)
			a.RotateKey()
			states = append(states, a.State())
		}
		return states
	}
	equal(t, "same seed", slices.Equal(run(1), run(1)), true)
	equal(t, "another seed", run(2)[0].DID == run(1)[0].DID, false)
}

func TestRevsAreRecentAndPast(t *testing.T) {
	for _, config := range []Config{{}, {WallClock: true}, {Epoch: time.Now()}} {
		a := start(t, config).NewAccount(AccountConfig{})
		for range 100 {
			a.Write()
		}
		if age := time.Since(syntax.TID(a.State().Rev).Time()); age < 0 || age > 3*time.Hour {
			t.Errorf("%+v: the rev is %v old", config, age)
		}
	}
}

func TestCompareNamesTheDifference(t *testing.T) {
	n := start(t, Config{})
	a := n.NewAccount(AccountConfig{})
	a.Write(Put("a.b.c/kept", PostRecord("1")), Put("a.b.c/gone", PostRecord("2")))
	old := a.CAR()
	a.Write(Put("a.b.c/kept", PostRecord("3")), Delete("a.b.c/gone"), Put("a.b.c/new", PostRecord("4")))
	for _, text := range []string{
		"signed earlier", `1 missing, starting with ["a.b.c/new"]`, `1 extra, starting with ["a.b.c/gone"]`, `1 altered, starting with ["a.b.c/kept"]`,
	} {
		failsWith(t, a.Compare(bytes.NewReader(old)), text)
	}
	failsWith(t, n.NewAccount(AccountConfig{}).Compare(bytes.NewReader(old)), "is the repo of "+a.DID())
}
