package shard

import (
	"fmt"
	"slices"
)

// maxCount bounds the work of Any for a share that was read from outside.
const maxCount = 1 << 20

// A Share is the DIDs of shard Index, out of Count shards.
type Share struct {
	Index int `json:"index"`
	Count int `json:"count"`
}

// Owns reports whether the DID is in the share.
func (s Share) Owns(did string) bool { return Of(did, s.Count) == s.Index }

// Valid reports whether there is such a shard.
func (s Share) Valid() bool { return 0 <= s.Index && s.Index < s.Count && s.Count <= maxCount }

func (s Share) String() string { return fmt.Sprintf("%d/%d", s.Index, s.Count) }

// Any reports whether a DID can be in all the shares of in, and in none of out.
//
// As the count grows to n, a DID either stays or moves to shard n-1, and every
// series of such steps occurs. So it is enough to track where it can be.
func Any(in, out []Share) bool {
	last := 1
	for _, s := range slices.Concat(in, out) {
		last = max(last, s.Count)
	}
	var places []int
	for n := 1; n <= last; n++ {
		places = append(places, n-1)
		for _, s := range in {
			if s.Count == n {
				places = slices.DeleteFunc(places, func(i int) bool { return i != s.Index })
			}
		}
		for _, s := range out {
			if s.Count == n {
				places = slices.DeleteFunc(places, func(i int) bool { return i == s.Index })
			}
		}
		if len(places) == 0 {
			return false
		}
	}
	return true
}
