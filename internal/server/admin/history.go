package admin

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	sampleEvery = time.Second
	historySpan = 5 * time.Minute
	// rateSamples is how many of the latest samples the current rate is taken over.
	rateSamples = 6
)

type sample struct {
	at     time.Time
	events int64 // since the start
	lag    time.Duration
}

type history struct {
	mu      sync.Mutex
	samples []sample // oldest first
}

func (h *history) add(s sample) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples = append(h.samples, s)
	for s.at.Sub(h.samples[0].at) > historySpan {
		h.samples = h.samples[1:]
	}
}

func (h *history) all() []sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.samples)
}

// eventRate is the events a second at the end of samples.
func eventRate(samples []sample) float64 {
	if len(samples) < 2 {
		return 0
	}
	first, last := samples[max(len(samples)-rateSamples, 0)], samples[len(samples)-1]
	if !last.at.After(first.at) {
		return 0
	}
	return float64(last.events-first.events) / last.at.Sub(first.at).Seconds()
}

// Run keeps the last five minutes of samples for the plots, until ctx ends.
func (s *Server) Run(ctx context.Context) {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	for {
		stats := s.cfg.Mirror.Stats()
		s.history.add(sample{at: time.Now(), events: sum(stats.Events), lag: stats.Lag})
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func sum(counts map[string]int64) (total int64) {
	for _, n := range counts {
		total += n
	}
	return total
}
