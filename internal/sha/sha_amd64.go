//go:build !purego

package sha

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/klauspost/cpuid/v2"
)

const (
	blockSize = sha256.BlockSize
	// longMessage keeps each call to the assembly short, as it cannot be preempted.
	longMessage = 16 << 10
)

var hasInstructions = cpuid.CPU.Supports(cpuid.SHA, cpuid.SSSE3)

// A state has the words in the order of the instructions: f e b a, h g d c.
type state [8]uint32

var start = state{0x9b05688c, 0x510e527f, 0xbb67ae85, 0x6a09e667, 0x5be0cd19, 0x1f83d9ab, 0xa54ff53a, 0x3c6ef372}

// absorb takes the whole blocks of p.
//
//go:noescape
func absorb(s *state, p []byte)

// absorbTwo takes the whole blocks of p, and as many of q, which must not be shorter.
//
//go:noescape
func absorbTwo(s, t *state, p, q []byte)

//go:noescape
func output(d *Digest, s *state)

// pad returns the last one or two blocks of a message.
func pad(room *[2 * blockSize]byte, message []byte) []byte {
	n := copy(room[:], message[len(message)&^(blockSize-1):])
	room[n] = 0x80
	end := (n+8)&blockSize + blockSize
	binary.BigEndian.PutUint64(room[end-8:], uint64(len(message))*8)
	return room[:end]
}

// Sum returns the digest of a message.
func Sum(message []byte) (d Digest) {
	if !hasInstructions || len(message) > longMessage {
		return sha256.Sum256(message)
	}
	var room [2 * blockSize]byte
	s, tail := start, pad(&room, message)
	if len(message) >= blockSize {
		absorb(&s, message)
	}
	absorb(&s, tail)
	output(&d, &s)
	return d
}

// Pair returns the digests of two messages. It gains most if they are about as long.
func Pair(a, b []byte) (x, y Digest) {
	if !hasInstructions || max(len(a), len(b)) > longMessage {
		return Sum(a), Sum(b)
	}
	var roomA, roomB [2 * blockSize]byte
	s, t, tailA, tailB := start, start, pad(&roomA, a), pad(&roomB, b)
	absorbBoth(&s, &t, a, b)
	absorbBoth(&s, &t, tailA, tailB)
	output(&x, &s)
	output(&y, &t)
	return x, y
}

func absorbBoth(s, t *state, p, q []byte) {
	if len(q) < len(p) {
		s, t, p, q = t, s, q, p
	}
	shared := len(p) &^ (blockSize - 1)
	if shared > 0 {
		absorbTwo(s, t, p, q)
	}
	if len(q)-shared >= blockSize {
		absorb(t, q[shared:])
	}
}
