package mirror

import (
	"slices"
	"time"

	"github.com/starmirror/starmirror/store"
)

const (
	maxParkedBytes     = 64 << 20
	maxParkedRepoBytes = 16 << 20
	// Events do not wait for a look-up that is further off than this, as they would use up others' room.
	maxKeyWaitTicks = 60
)

// A wait is a reason why a DID's events are parked.
type wait uint8

const (
	waitKey wait = 1 << iota
	waitForward
	waitDownload
)

// A parking holds one DID's #commit and #sync events while slow work is done for it.
type parking struct {
	waits  wait
	events []item
	bytes  int64
}

func (w *worker) hold(did string, reason wait) *parking {
	p := w.parked[did]
	if p == nil {
		p = new(parking)
		w.parked[did] = p
	}
	p.waits |= reason
	return p
}

// park puts an event behind those that wait. The cursor will pass it, so the
// head says that there are such events until they have been replayed.
func (w *worker) park(h *store.Head, it item) bool {
	p := w.parked[h.DID]
	if p.bytes+it.cost() > maxParkedRepoBytes || w.parkedBytes.Load()+it.cost() > maxParkedBytes {
		w.leaveToDownload(h, it)
		return false
	}
	p.events = append(p.events, it)
	p.bytes += it.cost()
	w.parkedBytes.Add(it.cost())
	if !h.Parked {
		h.Parked = true
		w.batch.Save(h)
	}
	return true
}

// leaveToDownload drops an event, with a durable mark to get what it held from the host.
func (w *worker) leaveToDownload(h *store.Head, it item) {
	w.count(it, deferred)
	w.request(h, promptedLook|needRepair, urgent)
}

// parkFirst parks the event whose turn it is, ahead of any others.
func (w *worker) parkFirst(h *store.Head, it item, reason wait) bool {
	p := w.hold(h.DID, reason)
	if !w.park(h, it) {
		if p.waits &^= reason; p.waits == 0 && len(p.events) == 0 {
			w.dropParked(h)
		}
		return false
	}
	p.events = slices.Insert(p.events[:len(p.events)-1], 0, it)
	return true
}

// awaitKey parks an event until the DID has been resolved afresh. It returns
// false if that has been done, or if so many signatures have failed that good
// commits would wait long behind this one.
func (w *worker) awaitKey(h *store.Head, it item) bool {
	now := time.Now()
	distant := w.nextTurn(h, now).Sub(now) > w.ticks(maxKeyWaitTicks)
	switch {
	case !h.KeyStale && (it.freshKey || distant):
		return false
	case distant:
		w.leaveToDownload(h, it)
		return true
	}
	w.parkFirst(h, it, waitKey)
	w.request(h, needIdentity|prompted, urgent)
	return true
}

func (w *worker) dropParked(h *store.Head) {
	if p := w.parked[h.DID]; p != nil {
		w.parkedBytes.Add(-p.bytes)
		if p.events, p.bytes = nil, 0; p.waits&^waitKey == 0 {
			delete(w.parked, h.DID)
		}
	}
	if h.Parked {
		h.Parked = false
		w.batch.Save(h)
	}
}

// release ends one wait, and replays the events in stream order if it was the
// last. It gives up the lock between groups, so other DIDs go on meanwhile.
func (m *Mirror) release(did string, reason wait) error {
	for more := true; more; reason = 0 {
		err := m.update(did, func(w *worker, _ *store.Head) (err error) {
			if p := w.parked[did]; p != nil {
				p.waits &^= reason
			}
			for range maxGroup {
				if more, err = w.replayNext(did); !more || err != nil {
					break
				}
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *worker) replayNext(did string) (more bool, err error) {
	p := w.parked[did]
	if p == nil || p.waits != 0 {
		return false, nil
	}
	h, err := w.batch.Head(did)
	if err != nil {
		return false, err
	}
	if len(p.events) == 0 || !w.wants(h) {
		w.dropParked(h)
		return false, nil
	}
	it := p.events[0]
	p.events[0] = item{}
	p.events = p.events[1:]
	p.bytes -= it.cost()
	w.parkedBytes.Add(-it.cost())
	return true, w.apply(h, it)
}

// markLostEvents has the host asked about each repo whose parked events the last run took with it.
func (m *Mirror) markLostEvents() error {
	return m.store.Each(store.Parked, func(lost store.Head) error {
		return m.update(lost.DID, func(w *worker, h *store.Head) error {
			w.dropParked(h)
			w.request(h, needIdentity|needLook|needRepair, urgent)
			return nil
		})
	})
}
