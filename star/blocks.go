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
	// slots is an open-addressed table. The bits under its length have one more than a position
	// in entries. Those above have part of the hash, which spares reading other CIDs from memory.
	slots []uint32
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
		s, tag := t.slot(entry)
		*s = tag | uint32(i+1)
	}
}

// slot returns the slot that has the CID, or the free one where it would be, and its upper bits.
func (t *blockTable) slot(cid []byte) (s *uint32, tag uint32) {
	hash, mask := uint32(t.hash(cid)), uint32(len(t.slots)-1)
	for i := hash; ; i++ {
		s, tag = &t.slots[i&mask], hash&^mask
		if *s == 0 || *s&^mask == tag && string(t.entries[*s&mask-1][:cidSize]) == string(cid[:cidSize]) {
			return s, tag
		}
	}
}

// find returns a block and its position, or -1.
func (t *blockTable) find(cid *mst.CID) (block []byte, position int) {
	if s, tag := t.slot(cid[:]); *s > 0 {
		position = int(*s-tag) - 1
		return t.entries[position][cidSize:], position
	}
	return nil, -1
}

func (t *blockTable) reset() {
	t.arena.Reset()
	clear(t.entries)
	t.entries = t.entries[:0]
}
