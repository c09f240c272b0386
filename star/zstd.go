package star

import (
	"fmt"
	"io"
	"runtime"

	"github.com/klauspost/compress/zstd"

	"github.com/starmirror/starmirror/internal/pool"
)

const (
	minWindowLimit     = 8 << 20 // what zstd levels up to 19 need
	defaultWindowLimit = 128 << 20
)

func (o Options) windowLimit() uint64 {
	if o.MemoryBudget <= 0 {
		return defaultWindowLimit
	}
	return uint64(min(max(o.MemoryBudget, minWindowLimit), 1<<31))
}

// level is the fastest by default. Much of a record is CIDs and DIDs, which no level shrinks.
func (o Options) level() zstd.EncoderLevel { return zstd.EncoderLevelFromZstd(o.Level) }

var (
	zstdDecoders pool.Pool[zstd.Decoder] // none is kept, as it may have a window of 128 MiB
	zstdEncoders = [zstd.SpeedBestCompression + 1]pool.Pool[zstd.Encoder]{zstd.SpeedFastest: {Keep: 2}, zstd.SpeedDefault: {Keep: 2}}
	// encoderTurns bounds the encoders in use. Each takes megabytes, and more than one a core gain nothing.
	encoderTurns = make(chan struct{}, runtime.GOMAXPROCS(0))
)

// newDecoder returns a decoder that runs in its caller's goroutine.
func newDecoder(r io.Reader, windowLimit uint64) (*zstd.Decoder, error) {
	window, memory := zstd.WithDecoderMaxWindow(windowLimit), zstd.WithDecoderMaxMemory(windowLimit)
	if d := zstdDecoders.Get(); d != nil {
		return d, d.ResetWithOptions(r, window, memory)
	}
	return zstd.NewReader(r, window, memory, zstd.WithDecoderConcurrency(1))
}

func freeDecoder(d *zstd.Decoder) {
	if d.Reset(nil) == nil {
		zstdDecoders.Put(d)
	}
}

// compress appends raw to dst as one frame.
func compress(dst, raw []byte, level zstd.EncoderLevel) ([]byte, error) {
	encoderTurns <- struct{}{}
	defer func() { <-encoderTurns }()
	e := zstdEncoders[level].Get()
	if e == nil {
		var err error
		e, err = zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(maxFrameSize), zstd.WithSingleSegment(true))
		if err != nil {
			return dst, fmt.Errorf("zstd: %w", err)
		}
	}
	defer zstdEncoders[level].Put(e)
	return e.EncodeAll(raw, dst), nil
}
