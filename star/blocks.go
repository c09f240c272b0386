package star

import (
	"hash/maphash"
	"math/bits"
	"slices"

	"github.com/starmirror/starmirror/internal/pool"
	"github.com/starmirror/starmirror/internal/spill"
	"github.com/starmirror/starmirror/mst"
)

// blockOverhead is what a blockTable spends on a block besides its bytes.
const blockOverhead = 48

// A blockTable finds blocks in memory by CID. All adds come before index.
type blockTable struct {
	// The seed is secret, so that nobody can mine CIDs that collide.
	seed    maphash.Seed
	arena   spill.Arena
	entries [][]byte // CID, then block
	slots   []uint32 // one more than a position in entries; open addressing
}

var blockTables = pool.Pool[blockTable]{Keep: 2}

func newBlockTable() *blockTable {
	if t := blockTables.Get(); t != nil {
		return t
	}
	return &blockTable{seed: maphash.MakeSeed()}
}

func (t *blockTable) hash(cid []byte) uint64 { return maphash.Bytes(t.seed, cid[:cidSize]) }

func (t *blockTable) add(parts ...[]byte) { t.entries = append(t.entries, t.arena.Join(parts...)) }

func (t *blockTable) size() int64 { return t.arena.Size() + int64(len(t.entries))*blockOverhead }

func (t *blockTable) index() {
	n := 1 << bits.Len(uint(2*len(t.entries)))
	t.slots = slices.Grow(t.slots[:0], n)[:n]
	clear(t.slots)
	for i, entry := range t.entries {
		*t.slot(entry) = uint32(i + 1)
	}
}

// slot returns the slot that has the CID, or the free one where it would be.
func (t *blockTable) slot(cid []byte) *uint32 {
	for i := t.hash(cid); ; i++ {
		s := &t.slots[i&uint64(len(t.slots)-1)]
		if *s == 0 || string(t.entries[*s-1][:cidSize]) == string(cid[:cidSize]) {
			return s
		}
	}
}

// find returns a block and its position, or -1.
func (t *blockTable) find(cid *mst.CID) (block []byte, position int) {
	if s := *t.slot(cid[:]); s > 0 {
		return t.entries[s-1][cidSize:], int(s - 1)
	}
	return nil, -1
}

func (t *blockTable) reset() {
	t.arena.Reset()
	clear(t.entries)
	t.entries = t.entries[:0]
}
