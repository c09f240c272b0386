package daemon

import (
	"context"
	"math"
	"os"
	"strings"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"

	"github.com/starmirror/starmirror/internal/config"
)

// NewLogger writes readable lines to a terminal, and JSON to anything else.
func NewLogger(settings config.Config, out *os.File) *zap.Logger {
	encoding := zap.NewProductionEncoderConfig()
	encoding.TimeKey, encoding.EncodeTime = "time", zapcore.ISO8601TimeEncoder
	encoder := zapcore.NewJSONEncoder(encoding)
	if terminal := term.IsTerminal(int(out.Fd())); settings.LogFormat == "text" || settings.LogFormat == "auto" && terminal {
		encoding.EncodeTime, encoding.EncodeDuration = zapcore.TimeEncoderOfLayout(time.DateTime), zapcore.StringDurationEncoder
		encoding.EncodeLevel, encoding.ConsoleSeparator = zapcore.CapitalLevelEncoder, "  "
		if terminal && os.Getenv("NO_COLOR") == "" {
			encoding.EncodeLevel = zapcore.CapitalColorLevelEncoder
		}
		encoder = zapcore.NewConsoleEncoder(encoding)
	}
	whole := zapcore.NewCore(encoder, zapcore.Lock(out), settings.LogLevel)
	// Strangers can cause most messages, so each is limited to 20 a second and one in 1,000 beyond.
	return zap.New(sampler{zapcore.NewSamplerWithOptions(whole, time.Second, 20, 1000), whole})
}

// A sampler drops no line of the logger named "account", which is the record of what was hidden and erased.
type sampler struct {
	zapcore.Core
	whole zapcore.Core
}

func (s sampler) With(fields []zap.Field) zapcore.Core {
	return sampler{s.Core.With(fields), s.whole.With(fields)}
}

func (s sampler) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.LoggerName == "account" || strings.HasSuffix(entry.LoggerName, ".account") {
		return s.whole.Check(entry, checked)
	}
	return s.Core.Check(entry, checked)
}

// reportTicks is the time between two lines of progress.
const reportTicks = 10

func (d *Daemon) report(ctx context.Context) {
	period := reportTicks * d.opts.Tick
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for last := d.Mirror.Stats(); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := d.Mirror.Stats()
		rate := func(name string, count int64) zap.Field {
			return zap.Float64(name, math.Round(10*float64(count)/period.Seconds())/10)
		}
		fields := []zap.Field{
			rate("events_per_s", now.Stream.Frames-last.Stream.Frames),
			rate("commits_per_s", now.Commits["applied"]+now.Commits["forwarded"]-last.Commits["applied"]-last.Commits["forwarded"]),
			rate("downloads_per_s", now.Downloads-last.Downloads),
			zap.Duration("lag", now.Lag.Round(time.Millisecond)), zap.Int64("cursor", now.Cursor.Seq),
			zap.Int64("repos", now.Repos.Copies), zap.Int64("pending", now.Repos.Pending), zap.Int64("jobs", now.Repos.Jobs),
			zap.Int64("unarchived", now.Repos.Unarchived), zap.Int64("queued_bytes", now.QueuedBytes), zap.Int64("parked_bytes", now.ParkedBytes),
		}
		if now.TimeLeft > 0 {
			fields = append(fields, zap.Duration("time_left", now.TimeLeft.Round(time.Second)))
		}
		d.opts.Logger.Info("progress", fields...)
		if now.DiskLow {
			d.opts.Logger.Warn("downloads are paused, because free disk space is below --min-free-disk")
		}
		last = now
	}
}
