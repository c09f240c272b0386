package simnet

import (
	"bytes"
	"fmt"
	"time"
)

// A Forgery is a way for a #commit to be invalid. But for its one flaw, a forged commit follows from the
// current state, and creates records.
type Forgery int

// The forgeries.
const (
	WrongKey       Forgery = iota // signed by a key that the account never had
	OmittedOp                     // the tree has two new records, and the ops list one
	AlteredRecord                 // a record's bytes do not hash to its CID
	MissingRecord                 // a created record's block is absent
	NonCanonical                  // a node lacks prefix compression; indigo inverts the commit all the same
	FutureRev                     // the rev is a day ahead
	EnvelopeRev                   // the envelope's rev is newer than the signed one
	EnvelopeRepo                  // the signed commit names another DID than the envelope
	EnvelopeCommit                // the envelope's commit is not the CID of the signed commit
	NonTIDRev                     // the rev, signed and in the envelope, is no TID and sorts after every TID
	InvalidPath                   // the record's collection starts with $
	forgeryCount
)

// Forgeries returns every kind of forgery.
func Forgeries() []Forgery {
	all := make([]Forgery, forgeryCount)
	for i := range all {
		all[i] = Forgery(i)
	}
	return all
}

func (f Forgery) String() string {
	return [forgeryCount]string{
		"WrongKey", "OmittedOp", "AlteredRecord", "MissingRecord", "NonCanonical", "FutureRev",
		"EnvelopeRev", "EnvelopeRepo", "EnvelopeCommit", "NonTIDRev", "InvalidPath",
	}[f]
}

// Forge returns a forged #commit. The account's true state does not change, and [Account.Signed]
// is false for the commit.
func (a *Account) Forge(kind Forgery) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	w := &a.author
	base, signer, did, rev := a.editable(), a.key, a.did, a.nextRev()
	ops := []Op{{Path: w.nextPath(posts), Record: PostRecord(fmt.Sprintf("forged: %v at %s", kind, tid(w.now)))}}

	switch kind { // the others alter the message, below
	case WrongKey:
		signer = newKey(w.rng, signer.curve())
	case OmittedOp:
		ops = append(ops, Op{Path: w.nextPath(likes), Record: w.record(likes)})
	case FutureRev:
		rev = tid(time.Now().UnixMicro() + day)
	case EnvelopeRepo:
		did = string(w.appendDID(nil))
	case NonTIDRev:
		rev = "not-a-tid"
	case InvalidPath:
		ops[0].Path = "$" + ops[0].Path
	}
	d := newDraft(base, ops)
	if kind == NonCanonical {
		d = nonCanonicalDraft(base, ops[0])
	}
	body := d.body(a.did, a.reportedRev(), signSnapshot(signer, did, rev, d.tree, d.records))

	// With one op, the record is the last part.
	last := len(body.parts) - 1
	switch kind { // the others alter the commit, above
	case OmittedOp:
		body.ops = body.ops[:1]
	case AlteredRecord:
		record := body.parts[last].block
		body.parts[last].block = &block{cid: record.cid, data: bytes.Replace(record.data, []byte("forged"), []byte("FORGED"), 1)}
	case MissingRecord:
		body.parts = body.parts[:last]
	case EnvelopeRev:
		body.rev = a.nextRev()
	case EnvelopeCommit:
		body.commit = randomDigest(w.rng)
	}
	return a.event(body.message())
}

// nonCanonicalDraft puts op's record under two paths that fall side by side in one leaf, and drops that
// leaf's prefix compression. Undoing the creates encodes the leaf afresh, which hides the flaw.
func nonCanonicalDraft(base *snapshot, op Op) draft {
	var ops []Op
	for i := 0; len(ops) < 2; i++ {
		if path := fmt.Sprintf("%s-%d", op.Path, i); layerOf(path) == 0 {
			ops = append(ops, Op{Path: path, Record: op.Record})
		}
	}
	d := newDraft(base, ops)
	leaf, _ := d.tree.holder(ops[0].Path)
	leaf.loose = true
	return d
}
