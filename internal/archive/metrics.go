package archive

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	written, writtenBytes, deleted, restored, rejected prometheus.Counter
	lag, restoring, checkpointed                       prometheus.Gauge
	errors                                             *prometheus.CounterVec
	failing                                            *prometheus.GaugeVec
}

func newMetrics(r prometheus.Registerer) metrics {
	const prefix = "starmirror_archive_"
	with := promauto.With(r)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
	}
	gauge := func(name, help string) prometheus.Gauge {
		return with.NewGauge(prometheus.GaugeOpts{Name: prefix + name, Help: help})
	}
	m := metrics{
		written:      counter("writes_total", "Packs written."),
		writtenBytes: counter("written_bytes_total", "Bytes of the packs written."),
		deleted:      counter("deletes_total", "Deletions of the pack of a repo that is withdrawn or no longer followed."),
		restored:     counter("restored_total", "Repos loaded from the bucket."),
		rejected:     counter("rejected_total", "Packs that a restore skipped as damaged or unreadable."),
		lag:          gauge("lag_seconds", "How long the first repo in the archive queue has been due."),
		restoring:    gauge("restoring", "1 while the node loads packs from the bucket, or waits to. The backfill waits meanwhile."),
		checkpointed: gauge("checkpoint_timestamp_seconds", "When this process last wrote a checkpoint."),
		errors: with.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + "errors_total", Help: "Failed operations on the archive folder or bucket."}, []string{"op"}),
		failing: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: prefix + "failing", Help: "1 if the last operation of its kind failed."}, []string{"op"}),
	}
	for _, op := range []operation{opWrite, opDelete, opCheckpoint, opRestore, opHandOver} {
		m.errors.WithLabelValues(string(op))
		m.failing.WithLabelValues(string(op))
	}
	return m
}
