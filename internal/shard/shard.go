package shard

import (
	"crypto/sha256"
	"encoding/binary"
)

// Of returns which of n shards owns a DID: the jump consistent hash (Lamping and
// Veach, 2014) of the first eight bytes of the DID's SHA-256, big-endian. From
// n to n+1 shards, one DID in n+1 moves, and only to the new shard.
func Of(did string, n int) int {
	if n <= 1 {
		return 0
	}
	sum := sha256.Sum256([]byte(did))
	return jump(binary.BigEndian.Uint64(sum[:]), n)
}

func jump(key uint64, n int) int {
	shard := int64(0)
	for next := int64(0); next < int64(n); {
		shard = next
		key = key*2862933555777941757 + 1
		next = int64(float64(shard+1) * (float64(1<<31) / float64(key>>33+1)))
	}
	return int(shard)
}
