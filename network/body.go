package network

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

const (
	// patience is how long a host has for its headers, and again for a small body.
	// It is also how far a download may fall behind the minimum speed.
	patience = 30 * time.Second

	// exportPatience is how long a host has for the first byte of an export, which it may build in full first.
	exportPatience = 5 * time.Minute

	// maxDownloadWait ends a download whatever its speed. It is enough for 1 GiB at 75 KiB a second.
	maxDownloadWait = 4 * time.Hour
)

// A body is a reply that is read on credit. Waiting in Read spends the credit, and the
// bytes of a download earn it back. Time between reads is the caller's, so a busy disk
// never makes a host look slow. Close may be called while a Read waits.
type body struct {
	ctx     context.Context // the caller's
	cancel  context.CancelFunc
	timer   *time.Timer // calls cancel; runs only during a Read
	host    *host
	resp    *http.Response
	latency time.Duration
	closed  atomic.Bool

	limit, read    int64
	download       bool
	minSpeed       int64
	credit, waited time.Duration
	err            error // ends every later Read
}

func (b *body) Read(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	start := time.Now()
	b.timer.Reset(b.credit)
	n, err := b.resp.Body.Read(p)
	inTime := b.timer.Stop()
	b.settle(n, time.Since(start))

	// Our own reasons come first: a host may answer our hanging up with a clean end.
	switch {
	case b.read > b.limit:
		b.err = b.host.failed(tooLong(b.limit))
	case b.closed.Load():
		b.err = http.ErrBodyReadAfterClose
	case err != nil && b.ctx.Err() != nil:
		b.err = b.ctx.Err()
	case !inTime || b.credit <= 0 || b.waited > maxDownloadWait:
		b.err = b.host.failed(fmt.Errorf("too slow: sent %d bytes in %v", b.read, b.waited.Round(time.Second)))
	case err == io.EOF: //nolint:errorlint // a reader's end is never wrapped
		b.err = io.EOF
	case err != nil:
		b.err = b.host.failed(fmt.Errorf("broke off after %d bytes: %w", b.read, err))
	}
	return n, b.err
}

// settle books n bytes that took wait to come.
func (b *body) settle(n int, wait time.Duration) {
	b.host.bytes.Add(int64(n))
	b.read += int64(n)
	b.waited += wait
	b.credit -= wait
	if !b.download || n == 0 {
		return
	}
	earned := patience
	if b.minSpeed > 0 && b.read > int64(n) {
		earned = time.Duration(min(float64(n)/float64(b.minSpeed), patience.Seconds()) * float64(time.Second))
	}
	// Credit is capped, so that a fast start buys no long stall.
	b.credit = min(b.credit+earned, patience)
}

func (b *body) Close() error {
	b.closed.Store(true)
	b.cancel()
	return b.resp.Body.Close()
}

func tooLong(limit int64) error { return fmt.Errorf("the reply is longer than %d bytes", limit) }
