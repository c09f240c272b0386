package cluster

import (
	"fmt"
	"testing"

	"github.com/starmirror/starmirror/internal/shard"
)

func TestChooseSources(t *testing.T) {
	of := func(index, count int) shard.Share { return shard.Share{Index: index, Count: count} }
	for name, test := range map[string]struct {
		latestFirst []shard.Share
		share       shard.Share
		kept        retained
		want        string
	}{
		"a wiped node":                  {[]shard.Share{of(0, 3), of(1, 3), of(3, 4), of(1, 4)}, of(1, 3), nil, "[1/3]"},
		"a new shard":                   {[]shard.Share{of(0, 4), of(0, 3), of(1, 3), of(2, 3), of(0, 1)}, of(3, 4), nil, "[0/3 1/3 2/3]"},
		"back to three":                 {[]shard.Share{of(1, 4), of(3, 4), of(0, 4), of(0, 3)}, of(0, 3), retained{of(0, 4)}, "[3/4]"},
		"the fourth shard never ran":    {[]shard.Share{of(0, 4), of(0, 3)}, of(0, 3), retained{of(0, 4)}, "[0/3]"},
		"four again, with a stale one":  {[]shard.Share{of(2, 3), of(0, 3), of(1, 3), of(3, 4)}, of(3, 4), nil, "[2/3 0/3 1/3]"},
		"the stale one is partly later": {[]shard.Share{of(2, 3), of(3, 4), of(0, 3), of(1, 3)}, of(3, 4), nil, "[2/3 3/4]"},
	} {
		var all headers
		for _, s := range test.latestFirst {
			all = append(all, header{Share: s})
		}
		var got []shard.Share
		for _, h := range chooseSources(all, test.share, test.kept) {
			got = append(got, h.Share)
		}
		if fmt.Sprint(got) != test.want {
			t.Errorf("%s: got %v, want %s", name, got, test.want)
		}
	}
}
