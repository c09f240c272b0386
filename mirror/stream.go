package mirror

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/store"
)

// A stream is the subscription, and how far the mirror has come in it.
type stream struct {
	*Mirror
	consumer *consumer.Consumer
	// subscribed is closed once there is a cursor. Before that, a download could
	// miss the commits between itself and the first event.
	subscribed     chan struct{}
	subscribedOnce sync.Once
	rewinds        chan rewind

	// saveMu orders saves, so that an older cursor never replaces a newer one.
	saveMu sync.Mutex

	// mu guards the rest. It is never held across a store write or a full queue.
	mu sync.Mutex
	// read has the seq of the last event handed on, which a redial resumes from.
	read    store.Cursor
	ordinal uint64
	saved   store.Cursor
	// lags has the age on arrival of the latest events since the last tick.
	lags      []time.Duration
	lastLag   time.Duration
	lastHeard time.Time
	opening   bool // no event has come on this connection
	// outdated says that the relay called the cursor too old, and has been reachable and quiet ever since.
	outdated bool
	// nextTip becomes the tip when the events up to nextTipAfter are applied.
	nextTip      time.Time
	nextTipAfter uint64
	overdue      bool // the tip is older than the replay window
	lastError    string
}

const lagSamples = 15

func (m *Mirror) loadStream() error {
	c, err := m.store.Cursor()
	if err != nil {
		return err
	}
	if c.Relay != "" && (c.Relay != m.cfg.Relay || m.cfg.ResetCursor) {
		if err := m.lostEvents("the relay has changed, or its cursor was reset"); err != nil {
			return err
		}
		c = store.Cursor{Epoch: c.Epoch + 1}
		if err := m.store.SaveCursor(c); err != nil {
			return err
		}
	}
	s := &stream{Mirror: m, read: c, saved: c, subscribed: make(chan struct{}), rewinds: make(chan rewind)}
	if c.Relay != "" {
		s.subscribedOnce.Do(func() { close(s.subscribed) })
	}
	cfg := m.cfg.Stream
	cfg.URL, cfg.Logger, cfg.Cursor, cfg.OnConnect, cfg.OnError = m.cfg.Relay, m.log, s.dialCursor, s.connected, s.failed
	m.stream = s
	s.consumer, err = consumer.New(cfg)
	return err
}

// follow reads the stream, starting over whenever a restore rewinds it.
func (s *stream) follow(ctx context.Context) error {
	for {
		reading, stop := context.WithCancel(ctx)
		done := make(chan error, 1)
		go func() {
			done <- s.consumer.Run(reading, func(ev *consumer.Event) error { return s.dispatch(reading, ev) })
		}()
		select {
		case err := <-done:
			stop()
			return err
		case r := <-s.rewinds:
			stop()
			err := <-done
			if errors.Is(err, context.Canceled) {
				err = s.rewind(ctx, r.to)
			}
			if r.done <- err; err != nil {
				return err
			}
		}
	}
}

func (s *stream) dialCursor() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.read.Seq == 0 && s.read.Relay != "" {
		return -1 // we were subscribed and saw no event, so any event may be one we missed
	}
	return s.read.Seq
}

func (s *stream) connected() {
	now := time.Now()
	s.mu.Lock()
	first := s.read.Relay == ""
	if first {
		s.read.Relay, s.read.Tip = s.cfg.Relay, now
	}
	s.lastHeard, s.opening = now, true
	s.mu.Unlock()
	// A failure here is the store's, and stops the mirror by itself.
	_ = s.checkWindow(now)
	if first && s.save() == nil {
		s.subscribedOnce.Do(func() { close(s.subscribed) })
	}
}

func (s *stream) failed(err error) {
	text := err.Error()
	if frame, ok := errors.AsType[*consumer.StreamError](err); ok && frame.Name == "FutureCursor" {
		text = "the relay's numbers are below our cursor; if it started them again, run once with --reset-cursor"
		s.log.Error(text)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastError, s.outdated = text, s.outdated && errors.Is(err, consumer.ErrStalled)
}

// dispatch hands an event to its worker, and blocks while the queues are full.
func (s *stream) dispatch(ctx context.Context, ev *consumer.Event) error {
	s.counts.events[ev.Kind].Add(1)
	if ev.Kind == consumer.KindInfo && ev.Name == "OutdatedCursor" {
		return s.outdatedCursor()
	}
	it := item{Event: ev}
	wanted := s.concerns(ev)
	if wanted {
		if err := s.queueRoom.Acquire(ctx, it.cost()); err != nil {
			return err
		}
		s.queuedBytes.Add(it.cost())
	} else if ev.Kind == consumer.KindCommit {
		s.counts.commits[skipped].Add(1)
	}

	now := time.Now()
	s.mu.Lock()
	s.ordinal++
	it.ordinal, it.before = s.ordinal, s.read.Seq
	if it.before == 0 {
		it.before = max(ev.Seq-1, 0)
	}
	if wanted {
		s.workerOf(ev.DID).push(it)
	}
	fell := s.opening && ev.Seq != 0 && ev.Seq < s.read.Seq
	if ev.Seq != 0 {
		s.read.Seq, s.opening, s.outdated, s.lastError = ev.Seq, false, false, ""
	}
	if s.lastHeard = now; !ev.Time.IsZero() {
		if len(s.lags) < lagSamples {
			s.lags = append(s.lags, now.Sub(ev.Time))
		} else {
			s.lags[s.ordinal%lagSamples] = now.Sub(ev.Time)
		}
	}
	s.mu.Unlock()

	if fell {
		s.log.Warn("the relay answered with a seq below our cursor; if it started its numbers again, run once with --reset-cursor",
			zap.Int64("cursor", it.before), zap.Int64("seq", ev.Seq))
		return s.lostEvents("the relay's numbers went back")
	}
	return nil
}

// outdatedCursor acts on the notice once. A quiet PDS repeats it at every redial, until an event moves the cursor.
func (s *stream) outdatedCursor() error {
	s.mu.Lock()
	repeat := s.outdated
	s.outdated = true
	s.mu.Unlock()
	if repeat {
		return nil
	}
	return s.lostEvents("the relay no longer has the events after our cursor")
}

// concerns is the filter before any hashing or reading.
func (s *stream) concerns(ev *consumer.Event) bool {
	// A malformed frame has a DID if it was too large. It is refused like any commit over a limit.
	if ev.DID == "" || ev.Kind == consumer.KindUnknown || ev.Kind == consumer.KindInfo {
		return false
	}
	// A repo that is no longer followed may still have a pack to withdraw.
	return s.cfg.Owns(ev.DID) && (ev.Kind == consumer.KindAccount || s.follows(ev.DID))
}

// applied returns the cursor with everything up to it in the store, and that
// event's ordinal. The caller holds s.mu.
func (s *stream) applied() (store.Cursor, uint64) {
	c, ordinal := s.read, s.ordinal
	for _, w := range s.workers {
		if it, ok := w.oldest(); ok && it.ordinal <= ordinal {
			c.Seq, ordinal = it.before, it.ordinal-1
		}
	}
	return c, ordinal
}

func (s *stream) save() error {
	s.saveMu.Lock()
	defer s.saveMu.Unlock()
	s.mu.Lock()
	c, _ := s.applied()
	s.mu.Unlock()
	if err := s.store.SaveCursor(c); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.saved = c
	return nil
}

// keepCursor syncs the cursor, and with it the store, twice a tick.
func (s *stream) keepCursor(ctx context.Context) error {
	for {
		if err := sleep(ctx, s.cfg.Tick/2, nil); err != nil {
			return err
		}
		now := time.Now()
		s.advanceTip(now)
		s.counts.sampleBackfill(now, s.cfg.Tick)
		if err := errors.Join(s.checkWindow(now), s.save(), s.endReplay()); err != nil {
			return err
		}
	}
}

// advanceTip works out the time up to which the stream has been applied. Event
// times are unsigned and often odd, so it goes by their median, or by silence.
func (s *stream) advanceTip(now time.Time) {
	connected := s.consumer.Stats().Connected
	s.mu.Lock()
	defer s.mu.Unlock()
	_, done := s.applied()
	if done < s.nextTipAfter {
		return
	}
	s.read.Tip = later(s.read.Tip, s.nextTip)
	silence := s.ticks(3)
	if !s.restore.Load().Since.IsZero() && (s.opening || s.lastLag > s.ticks(10)) {
		silence = s.ticks(10) // a relay that is slow to replay must not end the doubt about restored repos
	}
	switch {
	case len(s.lags) > 0:
		slices.Sort(s.lags)
		s.lastLag = max(s.lags[len(s.lags)/2], 0)
		s.nextTip, s.nextTipAfter = s.lastHeard.Add(-s.lastLag), s.ordinal
		s.lags = s.lags[:0]
	case connected && now.Sub(s.lastHeard) > silence:
		s.nextTip, s.nextTipAfter, s.lastLag = now, s.ordinal, 0
	}
	if done >= s.nextTipAfter {
		s.read.Tip = later(s.read.Tip, s.nextTip)
	}
}

// checkWindow stands in for the notice that a real relay never gives.
func (s *stream) checkWindow(now time.Time) error {
	connected := s.consumer.Stats().Connected
	s.mu.Lock()
	// The tip trails a quiet stream by a few ticks, which is no loss.
	behind := now.Sub(s.read.Tip) > s.cfg.ReplayWindow && (s.opening || now.Sub(s.read.Tip) > s.ticks(5))
	begins := behind && connected && !s.overdue
	s.overdue = behind && (s.overdue || connected)
	s.mu.Unlock()
	if begins {
		return s.lostEvents("the cursor is older than the replay window")
	}
	return nil
}

// position returns the cursor as far as the stream has been read.
func (s *stream) position() store.Cursor {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.read
}

func (s *stream) awaitSubscription(ctx context.Context) error {
	select {
	case <-s.subscribed:
	case <-ctx.Done():
	}
	return ctx.Err()
}
