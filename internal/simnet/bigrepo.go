package simnet

import (
	"fmt"
	"io"
)

// An Order is the order of the blocks in a CAR.
type Order int

// The block orders.
const (
	Shuffled    Order = iota // no useful order
	StreamOrder              // the commit, then the tree depth first
)

// RepoInfo describes a repo that [WriteRepoCAR] wrote.
type RepoInfo struct {
	DID    string
	DIDKey string
	Commit string // the commit's CID
	Rev    string
	Root   string // the CID of the tree's root
}

// WriteRepoCAR writes one repo of the live mix, signed with a k256 key, at about 360 bytes a record.
// The same arguments give the same bytes, and the seed alone fixes the DID and the key.
// It holds the repo in memory, at about 500 bytes a record, and buffers its own writes.
// [Network.ServeFile] puts the result on a host.
func WriteRepoCAR(w io.Writer, seed uint64, records int, order Order) (RepoInfo, error) {
	if records < 0 {
		return RepoInfo{}, fmt.Errorf("simnet: a repo cannot have %d records", records)
	}
	author, did, k := fileIdentity(seed)
	tree := author.tree(records)
	s := signSnapshot(k, did, tid(author.now), tree, records)
	parts := s.parts()
	if order == Shuffled {
		s.shuffle(parts)
	}
	if err := writeCAR(w, s.commit.cid, parts); err != nil {
		return RepoInfo{}, fmt.Errorf("simnet: writing the CAR: %w", err)
	}
	return RepoInfo{DID: did, DIDKey: k.didKey(), Commit: s.commit.cid.String(), Rev: s.rev, Root: s.root.String()}, nil
}

// fileIdentity uses stream 0 of the seed. A network's accounts use the streams from 1 up.
func fileIdentity(seed uint64) (author, string, key) {
	w := newAuthor(seed, 0)
	did := string(w.appendDID(nil))
	k := newKey(w.rng, K256)
	return w, did, k
}
