package simnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/ipfs/go-cid"
)

// An Export is a whole repo as indigo read it from a CAR.
type Export struct {
	DID     string
	Commit  string // the commit's CID
	Rev     string
	Root    string
	Records map[string][]byte // by path

	commit *repo.Commit
}

// ReadCAR reads a whole repo with indigo. It fails on a wrong block hash, a malformed tree, or a missing
// node or record. It leaves the signature to [Export.VerifySignature].
func ReadCAR(r io.Reader) (*Export, error) {
	ctx := context.Background()
	data, err := io.ReadAll(r)
	if err != nil {
		return nil, fmt.Errorf("reading the CAR: %w", err)
	}
	commit, loaded, err := repo.LoadRepoFromCAR(ctx, bytes.NewReader(data))
	if err != nil {
		return nil, fmt.Errorf("indigo cannot load the CAR: %w", err)
	}
	_, commitCID, err := repo.LoadCommitFromCAR(ctx, bytes.NewReader(data))
	if err != nil {
		return nil, fmt.Errorf("indigo cannot load the commit: %w", err)
	}
	if loaded.MST.IsPartial() {
		return nil, errors.New("the CAR lacks a node of its tree")
	}
	if err := loaded.MST.Verify(); err != nil {
		return nil, fmt.Errorf("the CAR's tree is malformed: %w", err)
	}
	e := &Export{
		DID: commit.DID, Commit: commitCID.String(), Rev: commit.Rev, Root: commit.Data.String(),
		Records: map[string][]byte{}, commit: commit,
	}
	err = loaded.MST.Walk(func(path []byte, value cid.Cid) error {
		record, err := loaded.RecordStore.Get(ctx, value)
		if err != nil {
			return fmt.Errorf("the CAR lacks the record %q: %w", path, err)
		}
		e.Records[string(path)] = record.RawData()
		return nil
	})
	if err != nil {
		return nil, err
	}
	return e, nil
}

// VerifySignature has indigo check the commit against a did:key.
func (e *Export) VerifySignature(didKey string) error {
	public, err := atcrypto.ParsePublicDIDKey(didKey)
	if err != nil {
		return fmt.Errorf("parsing %q: %w", didKey, err)
	}
	return e.commit.VerifySignature(public)
}
