package consumer

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/clock"
)

// Errors that [Config.OnError] may get, for [errors.Is].
var (
	// ErrIdle means that nothing came for IdleTimeout, not even a pong.
	ErrIdle = errors.New("the connection is dead")
	// ErrStalled means that the server answers pings but sent no event for StallTimeout.
	// A server with nothing to say looks the same.
	ErrStalled = errors.New("the stream has gone quiet")
)

// maxRetryAfter caps the wait that a server can ask for.
const maxRetryAfter = 5 * time.Minute

// Config sets up a [Consumer]. Only URL is required. All its functions but Dial are called
// from the goroutine of [Consumer.Run], never at the same time as the event handler.
type Config struct {
	// URL names the server: an http, https, ws or wss URL, with or without the
	// subscription's path, or a bare host, which means wss unless it is loopback.
	// Up to 5 redirects are followed, but none away from TLS, or from a public server to a private one.
	URL string
	// Cursor is asked at each dial for the last seq that is finished with. 0 means live events
	// only, and -1 all that the server has kept. If it is nil, the first connection is live
	// and later ones resume after the last event handled.
	Cursor func() int64

	// Wants, if set, spares the copying of the frames of other DIDs. Their events have
	// only Kind, Seq, DID, Time and Size.
	Wants func(did string) bool

	// UserAgent goes into the handshake. Relays log it, so name a contact.
	UserAgent string
	// Logger gets a line for each connection and each failure. It may be nil.
	Logger *zap.Logger
	// Dial opens the TCP connection. If it is nil, the environment's proxy settings apply.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)

	// IdleTimeout bounds the handshake and each wait for data. Pings go out three times
	// as often. The default is 30 seconds.
	IdleTimeout time.Duration
	// StallTimeout bounds the wait for an event. The default is four times IdleTimeout.
	StallTimeout time.Duration
	// The wait before a redial doubles from MinBackoff to MaxBackoff, less up to half as
	// jitter, and starts over after progress. The defaults are 250 ms and 30 seconds.
	// A server's Retry-After extends it, up to 5 minutes.
	MinBackoff, MaxBackoff time.Duration
	// Gather is how long events may collect in the socket once it has been read dry. Waking
	// up for each one costs more CPU than verifying it. The default, 0, adds no delay.
	Gather time.Duration

	// OnConnect is called after each handshake, before that connection's first event.
	OnConnect func()
	// OnError is called for each failed dial and lost connection. An error frame is a [*StreamError].
	OnError func(error)
}

// Stats are a consumer's state and its totals so far.
type Stats struct {
	Connected   bool
	Reconnects  int64 // dials after the first, failed ones too
	Frames      int64
	Bytes       int64 // in frames
	ErrorFrames int64
}

// A Consumer keeps one subscription alive.
type Consumer struct {
	cfg Config

	connected                              atomic.Bool
	reconnects, frames, bytes, errorFrames atomic.Int64

	// These belong to the goroutine in Run.
	lastSeq int64  // of the last event handled
	scratch []byte // the frame being read
}

// New checks cfg and returns a consumer that is not yet connected.
func New(cfg Config) (*Consumer, error) {
	var err error
	if cfg.URL, err = normalizeURL(cfg.URL); err != nil {
		return nil, err
	}
	if min(cfg.IdleTimeout, cfg.StallTimeout, cfg.MinBackoff, cfg.MaxBackoff, cfg.Gather) < 0 {
		return nil, errors.New("a consumer's timeouts and back-off must not be negative")
	}
	cfg.IdleTimeout = cmp.Or(cfg.IdleTimeout, 30*time.Second)
	cfg.StallTimeout = cmp.Or(cfg.StallTimeout, 4*cfg.IdleTimeout)
	cfg.MaxBackoff = cmp.Or(cfg.MaxBackoff, max(cfg.MinBackoff, 30*time.Second))
	cfg.MinBackoff = min(cmp.Or(cfg.MinBackoff, 250*time.Millisecond), cfg.MaxBackoff)
	cfg.Logger = cmp.Or(cfg.Logger, zap.NewNop())
	return &Consumer{cfg: cfg}, nil
}

// Stats returns the state and the totals. Any goroutine may call it.
func (c *Consumer) Stats() Stats {
	return Stats{
		Connected:   c.connected.Load(),
		Reconnects:  c.reconnects.Load(),
		Frames:      c.frames.Load(),
		Bytes:       c.bytes.Load(),
		ErrorFrames: c.errorFrames.Load(),
	}
}

// Run subscribes, and redials whenever the connection fails, until ctx ends or handle
// fails. It returns ctx's error or handle's, and may then be called again.
//
// handle gets each event in stream order, malformed ones too, and may keep it. While it
// blocks, the socket is not read and no timeout runs. After a redial, events may repeat.
func (c *Consumer) Run(ctx context.Context, handle func(*Event) error) error {
	backoff := c.cfg.MinBackoff
	for {
		cursor := c.lastSeq
		if c.cfg.Cursor != nil {
			cursor = c.cfg.Cursor()
		}
		end := c.subscribe(ctx, cursor, handle)
		if end.fatal {
			return end.err
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if end.progress {
			backoff = c.cfg.MinBackoff
		}
		// The clock seeds the jitter, so that a run under testing/synctest repeats.
		jitter := rand.New(rand.NewPCG(uint64(time.Now().UnixNano()), 0)).Int64N(int64(backoff/2 + 1))
		wait := max(backoff-time.Duration(jitter), end.retryAfter)
		backoff = min(2*backoff, c.cfg.MaxBackoff)
		c.report(end.err, wait)
		if err := clock.Sleep(ctx, wait); err != nil {
			return err
		}
		c.reconnects.Add(1)
	}
}

func (c *Consumer) report(err error, wait time.Duration) {
	level := zap.WarnLevel
	if errors.Is(err, ErrStalled) {
		level = zap.InfoLevel // routine on a small host
	}
	c.cfg.Logger.Log(level, "no firehose, will redial",
		zap.String("url", c.cfg.URL), zap.Duration("in", wait.Round(time.Millisecond)), zap.Error(err))
	if c.cfg.OnError != nil {
		c.cfg.OnError(err)
	}
}
