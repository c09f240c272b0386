package network

import (
	"context"
	"hash/maphash"
	"sync"
	"time"
)

const (
	// A probe that gets through explains this many 429s, for this long.
	probeCovers = 8
	probeLasts  = 10 * time.Second

	// A repo is blamed for its 429s after this many, while another repo is being served.
	// With none served it takes more, and their waits add up to over half an hour.
	strikesWithWitness = 3
	strikesAlone       = 12

	// maxSearch is how many repos may be tried in each maxPause to find a first one that is served.
	maxSearch = 32

	maxSuspects = 256

	// recently is how long a 429 bears on the next.
	recently = time.Minute
)

// A blame finds out whether one host's 429s for one method are about us, or follow certain repos.
//
// The test is one probe: the same request for the repo that was served last, or a row of the
// listing if none was. If that is refused too, the host is paused. Otherwise only the repo waits.
type blame struct {
	mu       sync.Mutex     // is never held across a probe
	probing  chan struct{}  // is closed when the probe under way ends
	witness  string         // the DID that was served last
	suspects map[uint64]int // strikes, by the hash of the DID

	refusedAt time.Time
	passedAt  time.Time // when a suspect was served after all, so that the limit was the host's
	probedAt  time.Time
	covered   int // 429s that the last probe still explains
	searchAt  time.Time
	searched  int
}

// A verdict says who waits after a 429. With no strikes, it is the host.
type verdict struct {
	strikes int
	blamed  bool // the repo fails
}

// A refusal is what a 429 says of itself.
type refusal struct {
	pause  time.Duration
	usedUp bool // it names a quota, with nothing left
}

var didSeed = maphash.MakeSeed()

func (b *blame) served(did string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.witness = did
	if _, ok := b.suspects[maphash.String(didSeed, did)]; ok {
		b.passedAt, b.covered, b.suspects = time.Now(), 0, nil
	}
}

// judge decides on a 429 for did. probe reports whether a request for witness, which may be "", gets through.
func (b *blame) judge(ctx context.Context, did string, r refusal, probe func(witness string) bool) verdict {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.probing != nil {
		done := b.probing
		b.mu.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
		}
		b.mu.Lock()
		if ctx.Err() != nil || b.covered == 0 {
			return verdict{}
		}
	}
	if b.witness == did {
		b.witness = ""
	}
	key, now := maphash.String(didSeed, did), time.Now()
	strikes, suspect := b.suspects[key]
	believed := b.believes(r, suspect, now)
	b.refusedAt = now
	if believed {
		b.note(key, strikes)
		return verdict{}
	}
	if b.covered == 0 || now.Sub(b.probedAt) > probeLasts {
		b.ask(probe)
	}
	if b.covered == 0 {
		b.suspects = nil
		return verdict{}
	}
	b.covered--
	strikes++
	// If the table is full, that many were refused with every probe getting through.
	noted := b.note(key, strikes)
	if b.witness == "" && !suspect {
		b.searched++
	}
	return verdict{strikes, strikes >= strikesAlone || b.witness != "" && (strikes >= strikesWithWitness || !noted)}
}

// believes reports whether to pause the host with no probe.
func (b *blame) believes(r refusal, suspect bool, now time.Time) bool {
	if now.Sub(b.searchAt) > maxPause {
		b.searchAt, b.searched = now, 0
	}
	switch {
	case now.Sub(b.passedAt) < recently:
		return true
	case suspect:
		return r.usedUp && b.witness == ""
	case r.usedUp:
		return true
	case now.Sub(b.refusedAt) > recently && r.pause <= defaultPause:
		return true // one short pause costs less than finding out
	}
	return b.witness == "" && b.searched >= maxSearch
}

// ask runs the probe, and lets go of b.mu meanwhile.
func (b *blame) ask(probe func(witness string) bool) {
	done, witness := make(chan struct{}), b.witness
	b.probing = done
	b.mu.Unlock()
	through := probe(witness)
	b.mu.Lock()
	b.probing, b.probedAt, b.covered = nil, time.Now(), 0
	if through {
		b.covered = probeCovers
	}
	close(done)
}

// note keeps a repo's strikes, if there is room.
func (b *blame) note(key uint64, strikes int) bool {
	if _, ok := b.suspects[key]; !ok && len(b.suspects) == maxSuspects {
		return false
	}
	if b.suspects == nil {
		b.suspects = map[uint64]int{}
	}
	b.suspects[key] = strikes
	return true
}
