//go:build bench && linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/ipfs/go-cid"
	"golang.org/x/sys/unix"

	"github.com/starmirror/starmirror/internal/simnet"
)

// indigoRepo loads and verifies a CAR, and prints its root and its count of records.
func indigoRepo(ctx context.Context, path, didKey string) error {
	key, err := atcrypto.ParsePublicDIDKey(didKey)
	if err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	commit, loaded, err := repo.LoadRepoFromCAR(ctx, bufio.NewReaderSize(file, mib))
	if err != nil {
		return err
	}
	records := 0
	err = loaded.MST.Walk(func(_ []byte, value cid.Cid) error {
		records++
		_, err := loaded.RecordStore.Get(ctx, value)
		return err
	})
	fmt.Print(commit.Data, " ", records)
	return errors.Join(err, loaded.MST.Verify(), commit.VerifySignature(key))
}

func bulkHash(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.CopyBuffer(hash, struct{ io.Reader }{file}, make([]byte, 128<<10))
	fmt.Printf("%x", hash.Sum(nil))
	return err
}

// A capture is commit frames, with the did:key of each DID.
type capture struct {
	Keys   map[string]string
	Frames [][]byte
}

// indigoCommitCPU has another process verify the events, away from the heap of the simulated network.
func (b *bench) indigoCommitCPU(ctx context.Context, accounts []*simnet.Account, events []simnet.Event) (time.Duration, error) {
	c := capture{Keys: map[string]string{}}
	for _, a := range accounts {
		c.Keys[a.DID()] = a.State().DIDKey
	}
	for i, e := range events {
		c.Frames = append(c.Frames, e.Frames(int64(i+1))...)
	}
	var encoded bytes.Buffer
	path := filepath.Join(b.dir, "frames")
	defer os.Remove(path)
	if err := errors.Join(gob.NewEncoder(&encoded).Encode(c), os.WriteFile(path, encoded.Bytes(), 0o600)); err != nil {
		return 0, err
	}
	o, err := b.runJob(ctx, "indigo-commits", path)
	if err != nil {
		return 0, err
	}
	return time.ParseDuration(string(o.Output))
}

// indigoCommits prints the CPU that checking a capture takes, once its frames and keys are parsed.
func indigoCommits(ctx context.Context, path string) error {
	encoded, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var c capture
	if err := gob.NewDecoder(bytes.NewReader(encoded)).Decode(&c); err != nil {
		return err
	}
	keys := map[string]atcrypto.PublicKey{}
	for did, didKey := range c.Keys {
		if keys[did], err = atcrypto.ParsePublicDIDKey(didKey); err != nil {
			return err
		}
	}
	messages := make([]atproto.SyncSubscribeRepos_Commit, len(c.Frames))
	for i, frame := range c.Frames {
		body := bytes.TrimPrefix(frame, []byte("\xa2\x61t\x67#commit\x62op\x01"))
		if err := messages[i].UnmarshalCBOR(bytes.NewReader(body)); err != nil {
			return err
		}
	}

	before := readClock(unix.CLOCK_PROCESS_CPUTIME_ID)
	for i := range messages {
		m := &messages[i]
		if _, err := repo.VerifyCommitMessage(ctx, m); err != nil {
			return err
		}
		commit, _, err := repo.LoadCommitFromCAR(ctx, bytes.NewReader(m.Blocks))
		if err != nil {
			return err
		}
		if err := commit.VerifySignature(keys[m.Repo]); err != nil {
			return err
		}
	}
	fmt.Print(readClock(unix.CLOCK_PROCESS_CPUTIME_ID) - before)
	return nil
}
