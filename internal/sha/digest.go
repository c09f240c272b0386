package sha

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
)

// A Digest is the SHA-256 of a message.
type Digest = [sha256.Size]byte

// LeadingZeros returns the number of zero bits with which a digest starts.
func LeadingZeros(d *Digest) int {
	for i := 0; i < len(d); i += 8 {
		if word := binary.BigEndian.Uint64(d[i:]); word != 0 {
			return i*8 + bits.LeadingZeros64(word)
		}
	}
	return len(d) * 8
}
