//go:build !amd64 || purego

package sha

import "crypto/sha256"

// Sum returns the digest of a message.
func Sum(message []byte) Digest { return sha256.Sum256(message) }

// Pair returns the digests of two messages.
func Pair(a, b []byte) (x, y Digest) { return Sum(a), Sum(b) }
