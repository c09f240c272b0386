package simnet

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/gorilla/websocket"
)

// NoCursor stands for a subscription without a cursor in [Relay.Cursors].
const NoCursor int64 = -1

// A subscriber is one websocket. Its fields are guarded by the log's lock.
type subscriber struct {
	// next is the position of the next frame to send, and joined the log's end when it connected.
	next, joined int
	gone         bool
	conn         *websocket.Conn
}

// remove needs the log's lock.
func (l *frameLog) remove(s *subscriber) {
	s.gone = true
	delete(l.subscribers, s)
	_ = s.conn.Close()
}

func (l *frameLog) removeAll() {
	for s := range l.subscribers {
		l.remove(s)
	}
}

// Subscribers counts the open websockets.
func (r *Relay) Subscribers() int {
	r.log.mu.Lock()
	defer r.log.mu.Unlock()
	return len(r.log.subscribers)
}

// Cursors returns the cursor of every subscription so far, oldest first.
func (r *Relay) Cursors() []int64 {
	r.log.mu.Lock()
	defer r.log.mu.Unlock()
	return slices.Clone(r.log.cursors)
}

// WaitSubscribers waits until at least count websockets are open. They get every frame emitted after that.
func (r *Relay) WaitSubscribers(ctx context.Context, count int) error {
	l := &r.log
	defer context.AfterFunc(ctx, func() { l.update(func() {}) })()
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.subscribers) < count {
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("simnet: the relay has %d of %d subscribers: %w", len(l.subscribers), count, err)
		}
		l.changed.Wait()
	}
	return nil
}

// DropConnections cuts every open connection with no goodbye. When it returns, the relay has no subscribers
// but those that have connected again.
func (r *Relay) DropConnections() { r.cut(r.Server.DropConnections) }

// Down is [Server.Down]. Events emitted meanwhile still enter the window.
func (r *Relay) Down() { r.cut(r.Server.Down) }

// cut holds the log's lock throughout, so that a quick reconnect is not cut as well.
func (r *Relay) cut(connections func()) {
	r.log.update(func() {
		connections()
		r.log.removeAll()
	})
}

func (r *Relay) subscribe(req *request) {
	cursor := NoCursor
	if text := req.param("cursor"); text != "" {
		var err error
		if cursor, err = strconv.ParseInt(text, 10, 64); err != nil || cursor < 0 {
			req.fail(http.StatusBadRequest, "InvalidRequest", "cursor must be an integer, 0 or more")
			return
		}
	}
	// The position is fixed before the handshake, so a client misses nothing that is emitted once its dial returns.
	l, s := &r.log, &subscriber{}
	var outdated, future bool
	l.update(func() {
		s.next, s.joined = l.end(), l.end()
		if cursor != NoCursor {
			s.next = l.start + l.after(cursor)
			outdated, future = cursor > 0 && cursor < l.trimmed, cursor > l.last
		}
		l.cursors = append(l.cursors, cursor)
	})
	upgrader := websocket.Upgrader{WriteBufferSize: 32 << 10}
	conn, err := upgrader.Upgrade(req.ResponseWriter, req.http, nil)
	if err != nil {
		return // Upgrade has answered
	}
	s.conn = conn
	var reader sync.WaitGroup
	defer reader.Wait()
	defer l.update(func() { l.remove(s) })

	if r.config.CursorNotices && future {
		s.dismiss("FutureCursor", "Cursor in the future.")
		return
	}
	if r.config.CursorNotices && outdated {
		if conn.WriteMessage(websocket.BinaryMessage, infoFrame("OutdatedCursor", "The cursor is before the window.")) != nil {
			return
		}
	}
	l.update(func() { l.subscribers[s] = struct{}{} })
	reader.Go(func() { l.read(s) })
	l.stream(s, r.Server.config.latency)
}

// read answers pings, and notices when the client leaves.
func (l *frameLog) read(s *subscriber) {
	for {
		if _, _, err := s.conn.NextReader(); err != nil {
			l.update(func() { l.remove(s) })
			return
		}
	}
}

func (l *frameLog) stream(s *subscriber, latency func(string) time.Duration) {
	var buf cbor
	for {
		l.mu.Lock()
		for !s.gone && s.next == l.end() {
			l.changed.Wait()
		}
		gone, tooSlow := s.gone, s.next < l.start
		var f loggedFrame
		if !gone && !tooSlow {
			f = l.frames[s.next-l.start]
		}
		skip := f.transient && s.next < s.joined
		s.next++
		l.mu.Unlock()

		switch {
		case gone:
			return
		case tooSlow:
			s.dismiss("ConsumerTooSlow", "The subscriber fell out of the window.")
			return
		case !skip:
			time.Sleep(latency("frame"))
			buf = f.message.appendFrame(buf[:0], f.seq, f.emitted)
			if s.conn.WriteMessage(websocket.BinaryMessage, buf) != nil {
				return
			}
		}
	}
}

// dismiss sends an error frame and close code 1008. If either fails, the client has left already.
func (s *subscriber) dismiss(name, text string) {
	_ = s.conn.WriteMessage(websocket.BinaryMessage, errorFrame(name, text))
	_ = s.conn.WriteControl(websocket.CloseMessage, websocket.FormatCloseMessage(websocket.ClosePolicyViolation, name), time.Now().Add(time.Minute))
}
