package mst

import (
	"errors"
	"fmt"
)

// Errors of this package wrap one of these, for [errors.Is].
var (
	// ErrMissingBlock means that a block which the tree links to was not supplied.
	ErrMissingBlock = errors.New("missing block")
	// ErrNotCanonical means that a node or key breaks the rules of encoding, order, layers or pruning.
	ErrNotCanonical = errors.New("tree is not canonical")
	// ErrUnsupportedLink means that a link is not a CIDv1 of dag-cbor with SHA-256.
	ErrUnsupportedLink = errors.New("link is not dag-cbor with SHA-256")
	// ErrTooWide means that a node has more than [MaxEntries] entries.
	ErrTooWide = errors.New("tree node is too wide")
	// ErrOpMismatch means that the ops contradict the tree, or each other.
	ErrOpMismatch = errors.New("op does not match the tree")
)

func notCanonical(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrNotCanonical, fmt.Sprintf(format, args...))
}

// The functions below copy keys into strings so that callers' keys do not escape to the heap.

func outOfOrder(key, before []byte) error {
	return notCanonical("key %q does not sort after %q", string(key), string(before))
}

func wrongLayer(key []byte, layer int) error {
	return notCanonical("key %q belongs on layer %d, not %d", string(key), Layer(key), layer)
}

func badKeySize(size int) error {
	return notCanonical("a key has %d bytes, and must have 1 to %d", size, MaxKeySize)
}

func inNode(cid CID, err error) error {
	return fmt.Errorf("node %s: %w", cid, err)
}
