package daemon

import "testing"

func TestWhenTheDirectoryIsCopied(t *testing.T) {
	for _, c := range []struct {
		setting string
		repos   int64
		want    bool
	}{{"auto", 3, false}, {"auto", 999_999, false}, {"auto", 1_000_000, true}, {"on", 0, true}, {"off", 46_000_000, false}} {
		if got := wantsDirectoryCopy(c.setting, c.repos); got != c.want {
			t.Errorf("%s with %d repos: %v", c.setting, c.repos, got)
		}
	}
}
