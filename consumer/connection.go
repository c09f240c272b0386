package consumer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/gorilla/websocket"
	"go.uber.org/zap"
)

const readBufferSize = 256 << 10 // dozens of frames for each system call while catching up

// After a read of busyRead bytes more are taken to be waiting, so gathering never slows a catch-up.
const busyRead = 32 << 10

// maxHandshake bounds the reply's headers, which the websocket library does not.
const maxHandshake = 4 * readBufferSize

// An ending says how one connection went.
type ending struct {
	err        error
	fatal      bool // err came from the handler
	progress   bool // the server moved us past the cursor, or had nothing to send
	retryAfter time.Duration
}

// subscribe runs one connection to its end.
func (c *Consumer) subscribe(ctx context.Context, cursor int64, handle func(*Event) error) ending {
	ctx, cancel := context.WithCancel(ctx)
	conn := &watchedConn{idle: c.cfg.IdleTimeout, stall: c.cfg.StallTimeout, gather: c.cfg.Gather}
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()

	ws, end := c.dial(ctx, cursor, conn, &workers)
	if ws == nil {
		return end
	}
	workers.Go(func() { ping(ctx, ws, c.cfg.IdleTimeout) })
	c.connected.Store(true)
	defer c.connected.Store(false)
	c.cfg.Logger.Info("firehose connected", zap.String("url", c.cfg.URL), zap.Int64("cursor", cursor))
	if c.cfg.OnConnect != nil {
		c.cfg.OnConnect()
	}
	for ctx.Err() == nil {
		conn.awaitEvent()
		e, err := c.next(ws)
		if err != nil {
			end.err = conn.explain(err)
			end.progress = end.progress || errors.Is(end.err, ErrStalled)
			break
		}
		seq := e.Seq // handle owns e
		if err := handle(e); err != nil {
			return ending{err: err, fatal: true}
		}
		if seq != 0 {
			c.lastSeq = seq
			end.progress = end.progress || seq > cursor
		}
	}
	return end
}

// ping keeps data coming on a quiet stream. A failure needs no handling: the reader will time out.
func ping(ctx context.Context, ws *websocket.Conn, idle time.Duration) {
	ticker := time.NewTicker(idle/3 + 1)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			_ = ws.WriteControl(websocket.PingMessage, nil, time.Now().Add(idle))
		}
	}
}

// next reads one frame. Its length is known only at its end, so it is gathered in scratch
// and then copied into memory of its own size.
func (c *Consumer) next(ws *websocket.Conn) (*Event, error) {
	_, r, err := ws.NextReader()
	frame := c.scratch[:0]
	for err == nil && len(frame) <= maxFrameSize {
		frame = slices.Grow(frame, 4096)
		var n int
		n, err = r.Read(frame[len(frame):cap(frame)])
		frame = frame[:len(frame)+n]
	}
	c.scratch = frame
	var dropped int64
	switch {
	case err == nil:
		dropped, err = io.Copy(io.Discard, r)
	case r != nil && errors.Is(err, io.EOF):
		err = nil
	}
	if err != nil {
		return nil, fmt.Errorf("connection lost: %w", err)
	}
	size := len(frame) + int(dropped)
	c.frames.Add(1)
	c.bytes.Add(int64(size))
	if size > maxFrameSize {
		return oversized(frame, size), nil
	}
	if c.cfg.Wants != nil {
		if e, err := Decode(frame); err == nil && e.DID != "" && !c.cfg.Wants(e.DID) {
			*e = Event{Kind: e.Kind, Seq: e.Seq, DID: e.DID, Time: e.Time, Size: e.Size}
			return e, nil
		}
	}
	e, err := decodeCopy(frame)
	if err != nil {
		c.errorFrames.Add(1)
	}
	return e, err
}

// A watchedConn sets a deadline as each read begins. So any data counts as life, part of a
// slow frame too, and time spent away from the socket does not count at all.
// Once the handshake is over, only the goroutine in Run reads from it.
type watchedConn struct {
	net.Conn
	idle, stall, gather time.Duration

	stallAt time.Time // zero during the handshake, which has its own deadline
	readAt  time.Time // no read begins before this
	expired error     // which deadline a read ran into
	greeted int       // bytes read during the handshake
}

func (w *watchedConn) awaitEvent() { w.stallAt = time.Now().Add(w.stall) }

func (w *watchedConn) Read(p []byte) (int, error) {
	if w.stallAt.IsZero() {
		if w.greeted > maxHandshake {
			return 0, fmt.Errorf("the handshake is longer than %d bytes", maxHandshake)
		}
		n, err := w.Conn.Read(p)
		w.greeted += n
		return n, err
	}
	time.Sleep(time.Until(w.readAt))
	deadline, cause, limit := time.Now().Add(w.idle), ErrIdle, w.idle
	if w.stallAt.Before(deadline) {
		deadline, cause, limit = w.stallAt, ErrStalled, w.stall
	}
	if err := w.SetReadDeadline(deadline); err != nil {
		return 0, err
	}
	n, err := w.Conn.Read(p)
	if n < min(len(p), busyRead) {
		w.readAt = time.Now().Add(w.gather)
	}
	if err != nil {
		if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
			w.expired = fmt.Errorf("%w: waited %s", cause, limit)
		}
	}
	return n, err
}

// explain restores the cause of a timeout, which the websocket library hides.
func (w *watchedConn) explain(err error) error {
	if w.expired != nil {
		return w.expired
	}
	return err
}
