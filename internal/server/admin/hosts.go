package admin

import (
	"cmp"
	"slices"
	"time"
)

// Hosts is the reply of /api/hosts: the servers in most recent use, by name.
type Hosts struct {
	Hosts []Host `json:"hosts"`
}

// A Host is what the mirror has seen of one server.
type Host struct {
	Host           string    `json:"host"`
	Requests       int64     `json:"requests"`
	Failures       int64     `json:"failures"`
	Bytes          int64     `json:"bytes"`
	LatencySeconds float64   `json:"latencySeconds"`
	LastError      string    `json:"lastError,omitempty"`
	LastErrorAt    time.Time `json:"lastErrorAt,omitzero"`
	PausedUntil    time.Time `json:"pausedUntil,omitzero"`
}

func (s *Server) hosts() Hosts {
	list := []Host{}
	for _, h := range s.cfg.Upstream.HostStats() {
		list = append(list, Host{
			Host: h.Host, Requests: h.Requests, Failures: h.Failures, Bytes: h.Bytes, LatencySeconds: h.MeanLatency.Seconds(),
			LastError: h.LastError, LastErrorAt: h.LastErrorAt.UTC(), PausedUntil: h.PausedUntil.UTC(),
		})
	}
	return Hosts{list}
}

// slowest returns up to n hosts that have answered, the slowest first.
func (h Hosts) slowest(n int) []Host {
	list := slices.DeleteFunc(slices.Clone(h.Hosts), func(h Host) bool { return h.LatencySeconds == 0 })
	slices.SortStableFunc(list, func(a, b Host) int { return cmp.Compare(b.LatencySeconds, a.LatencySeconds) })
	return list[:min(n, len(list))]
}

// failing returns up to n hosts that have failed or are paused, the latest failure first.
func (h Hosts) failing(n int) []Host {
	list := slices.DeleteFunc(slices.Clone(h.Hosts), func(h Host) bool { return h.Failures == 0 && h.PausedUntil.IsZero() })
	slices.SortStableFunc(list, func(a, b Host) int { return b.LastErrorAt.Compare(a.LastErrorAt) })
	return list[:min(n, len(list))]
}
