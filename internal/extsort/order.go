package extsort

import (
	"encoding/binary"
	"slices"
)

// A rank is a few bytes of a pair's key, how many of them there are, and the pair's
// position. Sorting such numbers takes a third of the time of comparing keys.
type rank uint64

const (
	rankBytes    = 4
	positionBits = 29
	// maxPairs is what a rank can tell apart.
	maxPairs = 1 << positionBits
)

func (r rank) position() int { return int(r % maxPairs) }

// order sorts the ranks of pairs whose keys agree in their first depth bytes.
func order(pairs []pair, ranks []rank, depth int) {
	for i, r := range ranks {
		var word [rankBytes]byte
		n := copy(word[:], pairs[r.position()].key[depth:])
		ranks[i] = rank(binary.BigEndian.Uint32(word[:]))<<32 | rank(n)<<positionBits | r%maxPairs
	}
	slices.Sort(ranks)
	for len(ranks) > 0 {
		tied, piece := 1, ranks[0]>>positionBits
		for tied < len(ranks) && ranks[tied]>>positionBits == piece {
			tied++
		}
		if ended := piece&7 < rankBytes; tied > 1 && !ended {
			order(pairs, ranks[:tied], depth+rankBytes)
		}
		ranks = ranks[tied:]
	}
}
