package extsort

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/spill"
)

func TestAgreesWithSortingInMemory(t *testing.T) {
	for name, c := range map[string]struct{ pairs, budget int }{
		"nothing":              {0, 1 << 20},
		"one run":              {1000, 1 << 30},
		"some runs":            {20_000, 200_000},
		"more runs than fanIn": {2*fanIn + 100, 1},
	} {
		t.Run(name, func(t *testing.T) {
			store := spill.New(t.TempDir(), 0)
			defer store.Close()
			s, rng := New(store, int64(c.budget)), rand.New(rand.NewPCG(1, 2))
			var want, got []string
			for i := range c.pairs {
				// Some repeat, some end where others go on, and some differ only in their zeros.
				key := "app.bsky."[:rng.IntN(10)] + fmt.Sprint(rng.IntN(c.pairs)) + "\x00\x00\x00\x00\x00\xff"[:rng.IntN(7)]
				padding := ""
				if i%500 == 0 {
					padding = strings.Repeat("x", 2*spill.PageSize)
				}
				s.Add([]byte(key), []byte(" "+key), []byte(padding))
				want = append(want, key+" "+key+padding)
			}
			s.Sort()
			var keys []string
			for {
				key, value, err := s.Next()
				if errors.Is(err, io.EOF) {
					break
				} else if err != nil {
					t.Fatal(err)
				}
				keys, got = append(keys, string(key)), append(got, string(key)+string(value))
			}
			slices.Sort(want)
			slices.Sort(got)
			if !slices.IsSorted(keys) || !slices.Equal(got, want) {
				t.Errorf("got %d of %d pairs; sorted: %t", len(got), len(want), slices.IsSorted(keys))
			}
		})
	}
}
