package reconcile

import (
	"strconv"
	"testing"
)

func TestEveryEndlessListingIsCutOff(t *testing.T) {
	for name, c := range map[string]struct {
		rows, cycle, atLeast, atMost int
	}{
		"countless hosts":    {rows: 1000, cycle: 1 << 30, atLeast: maxHosts / 1000, atMost: maxHosts / 1000},
		"one new row a page": {rows: 1, cycle: 1 << 30, atLeast: thinPages, atMost: 2 * thinPages},
		"cursors in a cycle": {rows: 100, cycle: 7, atLeast: 7, atMost: 21},
	} {
		var w walk
		for page := 0; !w.Done && page <= c.atMost; page++ {
			place := strconv.Itoa(page % c.cycle)
			w.advance(c.rows, "row "+place, "cursor "+place, maxHosts)
		}
		if !w.Done || w.Complete || int(w.Pages) < c.atLeast || int(w.Pages) > c.atMost {
			t.Errorf("%s: %+v", name, w)
		}
	}
}

func TestARepeatedCursorCompletesAListingOnlyOnAnEmptyPage(t *testing.T) {
	for rows, complete := range map[int]bool{0: true, 100: false} {
		var w walk
		w.advance(100, "row 1", "cursor", maxHosts)
		if w.advance(rows, "row 2", "cursor", maxHosts); !w.Done || w.Complete != complete {
			t.Errorf("with %d rows: %+v", rows, w)
		}
	}
}
