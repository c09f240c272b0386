package shard

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func did(i int) string { return fmt.Sprintf("did:plc:%024d", i) }

// The expected shards come from the Python program in docs/scaling.md. They may never change.
func TestOfIsStable(t *testing.T) {
	counts := []int{1, 2, 3, 4, 16, 1000}
	for id, want := range map[string][]int{
		"did:plc:ewvi7nxzyoun6zhxrhs64oiz": {0, 1, 2, 2, 10, 166},
		"did:plc:z72i7hdynmk6r22z27h6tvur": {0, 0, 2, 2, 5, 29},
		"did:plc:aaaaaaaaaaaaaaaaaaaaaaaa": {0, 1, 1, 1, 11, 11},
		"did:web:example.com":              {0, 1, 2, 2, 4, 799},
		"did:web:localhost%3A8080":         {0, 0, 2, 2, 12, 289},
	} {
		for i, n := range counts {
			if got := Of(id, n); got != want[i] {
				t.Errorf("Of(%s, %d) = %d, want %d", id, n, got, want[i])
			}
		}
	}
}

func TestGrowingMovesAFairShareToTheNewShardOnly(t *testing.T) {
	const dids = 20_000
	for n := 2; n <= 12; n++ {
		sizes := make([]float64, n)
		for i := range dids {
			before, after := Of(did(i), n-1), Of(did(i), n)
			if after != before && after != n-1 {
				t.Fatalf("growing to %d moved %s from %d to %d", n, did(i), before, after)
			}
			sizes[after]++
		}
		for i, size := range sizes {
			if fair := dids / float64(n); math.Abs(size-fair) > 5*math.Sqrt(fair) {
				t.Errorf("shard %d/%d has %.0f of %d DIDs", i, n, size, dids)
			}
		}
	}
}

func TestAnyAgreesWithASearch(t *testing.T) {
	const most = 5
	seen := map[[most + 1]int]bool{}
	for i := range 5000 {
		var owners [most + 1]int
		for n := 1; n <= most; n++ {
			owners[n] = Of(did(i), n)
		}
		seen[owners] = true
	}
	random := rand.New(rand.NewPCG(1, 2))
	draw := func(count int) (shares []Share) {
		for range count {
			n := 1 + random.IntN(most)
			shares = append(shares, Share{random.IntN(n), n})
		}
		return shares
	}
	for range 5000 {
		in, out, want := draw(random.IntN(3)), draw(random.IntN(5)), false
		for owners := range seen {
			has := func(s Share) bool { return owners[s.Count] == s.Index }
			want = want || !slices.ContainsFunc(in, func(s Share) bool { return !has(s) }) && !slices.ContainsFunc(out, has)
		}
		if got := Any(in, out); got != want {
			t.Fatalf("Any(%v, %v) = %t", in, out, got)
		}
	}
}
