package simulation

import (
	"os"

	"github.com/starmirror/starmirror/internal/simnet"
)

// damage stops the daemon, spoils one file of some kind, and starts it again.
func (s *simulation) damage(a *simnet.Account) {
	s.stop()
	defer s.start()
	kind, draw, cut := oneOf(s.rand, "table", "write-ahead log", "pack", "kept copy"), s.rand.Uint32(), s.chance(30)
	switch kind {
	case "table":
		if s.spoil(s.files("store", ".sst"), draw, cut) {
			for _, w := range s.witnesses {
				w.storeDamaged = true
			}
		}
	case "write-ahead log":
		if s.spoil(s.files("store", ".log"), draw, cut) {
			for _, w := range s.witnesses {
				w.served, w.seen = false, nil // what the daemon holds from now on must be safe again
			}
		}
	case "pack":
		s.spoil(s.files("archives", ".star-lite"), draw, cut)
	case "kept copy":
		for _, other := range append([]*simnet.Account{a}, s.accounts...) {
			if s.spoil(s.keptFiles(other), draw, cut) {
				s.witnesses[other].keptDamaged = true
				break
			}
		}
	}
}

// spoil flips a byte of one of the files, or cuts it there. It takes its choices from
// draw, so that what is on the disk cannot change the rest of a seed.
func (s *site) spoil(paths []string, draw uint32, cut bool) (spoiled bool) {
	if len(paths) == 0 {
		return false
	}
	path := paths[int(draw>>24)%len(paths)]
	data, err := os.ReadFile(path)
	s.must(err)
	if len(data) == 0 {
		return false
	}
	at := int(draw&0xffffff) % len(data)
	s.Logf("damaging %s at byte %d of %d (cut: %t)", path, at, len(data), cut)
	if data[at] ^= 0xff; cut {
		data = data[:at]
	}
	s.must(os.WriteFile(path, data, 0o600))
	return true
}
