package repofile

import (
	"strconv"
	"testing"
)

func TestTallyListsABoundedNumberOfCollections(t *testing.T) {
	var sum tally
	for i := range 2 * (maxCollections + 5) {
		sum.add([]byte(strconv.Itoa(i/2)), 1, 10)
	}
	if len(sum.listed) != maxCollections || sum.seen != maxCollections+5 || sum.bytes != 20*(maxCollections+5) {
		t.Fatalf("%d listed, %d seen, %d bytes", len(sum.listed), sum.seen, sum.bytes)
	}
	if last, want := sum.listed[maxCollections-1], (Collection{strconv.Itoa(maxCollections - 1), 2, 20}); last != want {
		t.Errorf("the last is %v, want %v", last, want)
	}
}
