package mst

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"

	"github.com/starmirror/starmirror/internal/sha"
)

// MaxKeySize is the length of the longest repo path, in bytes.
const MaxKeySize = 830

// maxLayer is the layer of a hash of all zeros. It bounds the depth of every tree.
const maxLayer = sha256.Size * 8 / 2

// Layer returns the layer of a key: half the leading zero bits of its SHA-256, rounded down.
func Layer(key []byte) int {
	sum := sha.Sum(key)
	return sha.LeadingZeros(&sum) / 2
}

// commonPrefix returns the number of leading bytes that a and b share.
func commonPrefix(a, b []byte) int {
	n := min(len(a), len(b))
	i := 0
	for ; i+8 <= n; i += 8 {
		if diff := binary.LittleEndian.Uint64(a[i:]) ^ binary.LittleEndian.Uint64(b[i:]); diff != 0 {
			return i + bits.TrailingZeros64(diff)/8
		}
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}
