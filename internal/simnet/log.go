package simnet

import (
	"cmp"
	"slices"
	"sync"
	"time"
)

// A frameLog is a relay's window of frames, and the subscribers that read it.
type frameLog struct {
	window int

	mu sync.Mutex
	// changed is signalled after every change to the fields below, or to a subscriber.
	changed sync.Cond
	frames  []loggedFrame
	// start is the position of frames[0] among all frames ever logged.
	start int
	// last is the latest seq given out, and trimmed the latest that has left the window.
	last, trimmed int64
	subscribers   map[*subscriber]struct{}
	cursors       []int64
}

type loggedFrame struct {
	message *message
	seq     int64
	emitted time.Time
	// order is the log's last seq when the frame was added, so it never falls. It is seq unless the frame is transient.
	order int64
	// transient frames go only to the subscribers that were connected when they were added.
	transient bool
}

func (l *frameLog) init(config RelayConfig) {
	l.window, l.last = config.Window, cmp.Or(config.FirstSeq, 1)-1
	l.trimmed = l.last
	l.changed.L = &l.mu
	l.subscribers = map[*subscriber]struct{}{}
}

// update runs change under the lock, and wakes the waiters.
func (l *frameLog) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
	l.changed.Broadcast()
}

func (l *frameLog) append(m *message) (seq int64) {
	l.update(func() { seq = l.number(m) })
	return seq
}

// The log's methods from here on need its lock.

func (l *frameLog) number(m *message) int64 {
	l.last++
	l.add(loggedFrame{message: m, seq: l.last, emitted: time.Now()})
	return l.last
}

func (l *frameLog) add(f loggedFrame) {
	f.order = l.last
	l.frames = append(l.frames, f)
	if l.window > 0 && len(l.frames) > l.window {
		l.discard(len(l.frames) - l.window)
	}
}

func (l *frameLog) discard(count int) {
	if count > 0 {
		l.trimmed = l.frames[count-1].order
		l.frames, l.start = l.frames[count:], l.start+count
	}
}

func (l *frameLog) end() int { return l.start + len(l.frames) }

// after returns the index of the first frame that was logged after seq.
func (l *frameLog) after(seq int64) int {
	i, _ := slices.BinarySearchFunc(l.frames, seq, func(f loggedFrame, seq int64) int {
		if f.order <= seq {
			return -1
		}
		return 1
	})
	return i
}

// between copies the numbered frames from one seq through another.
func (l *frameLog) between(from, through int64) []loggedFrame {
	if from > through {
		return nil
	}
	frames := slices.Clone(l.frames[l.after(from-1):l.after(through)])
	return slices.DeleteFunc(frames, func(f loggedFrame) bool { return f.transient })
}

// LastSeq returns the latest seq given out.
func (r *Relay) LastSeq() int64 {
	r.log.mu.Lock()
	defer r.log.mu.Unlock()
	return r.log.last
}

// Trim drops the frames through seq from the window. A subscriber that has yet to be sent one of them
// gets ConsumerTooSlow.
func (r *Relay) Trim(through int64) {
	r.log.update(func() { r.log.discard(r.log.after(through)) })
}

// Skip leaves a gap of count seqs.
func (r *Relay) Skip(count int64) {
	r.log.update(func() { r.log.last += max(count, 0) })
}

// Restart empties the window, drops the subscribers, and numbers the next frame firstSeq.
func (r *Relay) Restart(firstSeq int64) {
	r.log.update(func() {
		r.log.discard(len(r.log.frames))
		r.log.last, r.log.trimmed = firstSeq-1, firstSeq-1
		r.log.removeAll()
	})
}

// Replay sends the window's frames from one seq through another again, unchanged, to the current subscribers.
func (r *Relay) Replay(from, through int64) {
	r.log.update(func() {
		for _, f := range r.log.between(from, through) {
			f.transient = true
			r.log.add(f)
		}
	})
}

// ReplayAsNew emits the window's frames from one seq through another again, under new seqs.
func (r *Relay) ReplayAsNew(from, through int64) {
	r.log.update(func() {
		for _, f := range r.log.between(from, through) {
			r.log.number(f.message)
		}
	})
}
