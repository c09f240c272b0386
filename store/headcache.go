package store

import (
	"bytes"
	"hash/maphash"
	"strings"
	"sync"
)

// cacheBytesPerHead gives the head cache about a sixteenth as much memory as the block cache.
const cacheBytesPerHead = 8 << 10

// A headCache has the heads that were written last, as an account's events come
// in bursts. Only commits fill it, so a slow reader cannot put an old head back.
type headCache struct {
	// The seed is secret, so that nobody can choose whose head to push out.
	seed   maphash.Seed
	places []cachedHead
}

type cachedHead struct {
	mu      sync.Mutex
	did     string // "" while the place is free
	value   []byte // as stored
	indexed indexedSet
}

func newHeadCache(cacheSize int64) headCache {
	return headCache{maphash.MakeSeed(), make([]cachedHead, min(cacheSize/cacheBytesPerHead, 1<<20)+1)}
}

func (c *headCache) lock(did string) *cachedHead {
	p := &c.places[maphash.String(c.seed, did)%uint64(len(c.places))]
	p.mu.Lock()
	return p
}

func (c *headCache) get(did string) (h Head, indexed indexedSet, ok bool) {
	p := c.lock(did)
	defer p.mu.Unlock()
	if p.did != did || did == "" {
		return h, indexed, false
	}
	h, err := decodeHead(did, p.value)
	return h, p.indexed, err == nil
}

// drop comes before a head is written, so that the cache is never behind the database.
func (c *headCache) drop(did string) {
	p := c.lock(did)
	defer p.mu.Unlock()
	if p.did == did {
		p.did = ""
	}
}

func (c *headCache) put(did string, value []byte, indexed *indexedSet) {
	const largest = 1 << 10 // a usual head takes 450 bytes
	if len(value) > largest {
		return
	}
	p := c.lock(did)
	defer p.mu.Unlock()
	// The caller's string may be part of a large one, such as a page of a listing.
	p.did, p.value, p.indexed = strings.Clone(did), append(p.value[:0], value...), *indexed
}

// An indexedSet names some collections whose index entries a repo's copy is
// known to have, which spares writing them with each record.
type indexedSet struct {
	used  uint8
	names [95]byte // each followed by a slash, which none contains
}

// add reports whether the collection was new to the set. One that does not fit stays new.
func (s *indexedSet) add(collection []byte) bool {
	for rest := s.names[:s.used]; len(rest) > 0; {
		name, after, _ := bytes.Cut(rest, []byte{'/'})
		if bytes.Equal(name, collection) {
			return false
		}
		rest = after
	}
	if free := s.names[s.used:]; len(collection) < len(free) {
		free[copy(free, collection)] = '/'
		s.used += uint8(len(collection) + 1)
	}
	return true
}
