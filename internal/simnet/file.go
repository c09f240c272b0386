package simnet

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"

	"github.com/bluesky-social/indigo/atproto/repo"
)

// ServeFile silently makes an account whose repo is a file that [WriteRepoCAR] wrote with seed.
// Its host sends the file from disk as it is, so no fault alters its blocks, and its repo cannot change.
func (n *Network) ServeFile(path string, seed uint64) (*Account, error) {
	commitBlock, err := findCommit(path)
	if err != nil {
		return nil, fmt.Errorf("simnet: finding the commit in %s: %w", path, err)
	}
	var commit repo.Commit
	if err := commit.UnmarshalCBOR(bytes.NewReader(commitBlock.data)); err != nil {
		return nil, fmt.Errorf("simnet: reading the commit in %s: %w", path, err)
	}
	w, did, k := fileIdentity(seed)
	if commit.DID != did {
		return nil, fmt.Errorf("simnet: %s was not written with seed %d", path, seed)
	}
	if n.Account(did) != nil {
		return nil, fmt.Errorf("simnet: a file with seed %d is served already: give each file its own seed", seed)
	}
	a := n.blankAccount(n.reserve(1), AccountConfig{})
	a.author, a.did, a.key, a.file = w, did, k, path
	a.advance(&snapshot{commit: commitBlock, rev: commit.Rev, root: digest(commit.Data.Bytes()[len(cidPrefix):])})
	n.register(a)
	return a, nil
}

// findCommit scans without hashing, which takes a fraction of the time that indigo needs.
func findCommit(path string) (*block, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	const bufferSize = 1 << 20
	r := bufio.NewReaderSize(file, bufferSize)
	var header []byte
	for {
		size, err := binary.ReadUvarint(r)
		if err != nil {
			return nil, err
		}
		section, err := r.Peek(int(min(size, bufferSize+1)))
		if err != nil {
			return nil, err
		}
		if header == nil {
			header = append([]byte{}, section...)
		} else if len(section) > cidLen && bytes.Contains(header, section[:cidLen]) {
			return newBlock(bytes.Clone(section[cidLen:])), nil
		}
		if _, err := r.Discard(len(section)); err != nil {
			return nil, err
		}
	}
}

func (a *Account) copyFile(w io.Writer) error {
	file, err := os.Open(a.file)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = io.Copy(w, file)
	return err
}
