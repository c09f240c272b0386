package repofile

import (
	"strconv"
	"testing"
)

func TestTallyListsABoundedNumberOfCollections(t *testing.T) {
	var sum tally
	for i := range 2 * (MaxCollections + 5) {
		sum.add([]byte(strconv.Itoa(i/2)), 1, 10)
	}
	if len(sum.listed) != MaxCollections || sum.seen != MaxCollections+5 || sum.bytes != 20*(MaxCollections+5) {
		t.Fatalf("%d listed, %d seen, %d bytes", len(sum.listed), sum.seen, sum.bytes)
	}
	if last, want := sum.listed[MaxCollections-1], (Collection{strconv.Itoa(MaxCollections - 1), 2, 20}); last != want {
		t.Errorf("the last is %v, want %v", last, want)
	}
}
