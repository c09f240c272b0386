package mirror

import "time"

const (
	// lateBytes is about 30 events: more than gather at the firehose's busiest.
	lateBytes = 160 << 10
	// maxGiveWay keeps downloads going through a long catch-up.
	maxGiveWay = 50 * time.Millisecond
)

// takeFillTurn waits for a turn at storing a download, and then for the events that are
// running late. A busy kernel shares the cores among threads, not by what is urgent.
func (m *Mirror) takeFillTurn() {
	m.fillTurns <- struct{}{}
	for end := time.Now().Add(maxGiveWay); m.queuedBytes.Load() > lateBytes && time.Now().Before(end); {
		time.Sleep(maxGiveWay / 10)
	}
}
