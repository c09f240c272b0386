package mirror

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestADownloadGivesWayToLateEventsForAWhile(t *testing.T) {
	for name, c := range map[string]struct {
		queued          int64
		drainedIn, want time.Duration
	}{
		"events on time":   {lateBytes, time.Hour, 0},
		"a short backlog":  {lateBytes + 1, 12 * time.Millisecond, 15 * time.Millisecond},
		"a whole catch-up": {maxQueuedBytes, time.Hour, maxGiveWay},
	} {
		synctest.Test(t, func(t *testing.T) {
			m, start := &Mirror{fillTurns: make(chan struct{}, 1)}, time.Now()
			m.queuedBytes.Store(c.queued)
			defer time.AfterFunc(c.drainedIn, func() { m.queuedBytes.Store(0) }).Stop()
			if m.takeFillTurn(); time.Since(start) != c.want || len(m.fillTurns) != 1 {
				t.Errorf("%s: waited %s for %d turns, want %s for one", name, time.Since(start), len(m.fillTurns), c.want)
			}
		})
	}
}
