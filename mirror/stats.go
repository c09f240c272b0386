package mirror

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/store"
)

// An outcome is what became of a #commit.
type outcome uint8

const (
	applied   outcome = iota // proven by inversion
	forwarded                // proven by forward verification
	ignored                  // not newer than our head
	deferred                 // left to a download
	refused                  // failed verification, or did not follow
	skipped                  // of a repo that is not ours
	outcomes
)

type counts struct {
	events      [consumer.KindMalformed + 1]atomic.Int64
	commits     [outcomes]atomic.Int64
	divergences [len(divergenceKinds)]atomic.Int64

	lookups, looks, downloads, failedJobs atomic.Int64
	loadedBytes, loadedRecords            atomic.Int64
	forwards, audits, badPacks, rounds    atomic.Int64

	// mu guards samples, the count of downloads over the last minutes.
	mu      sync.Mutex
	samples []sample
}

type sample struct {
	at        time.Time
	downloads int64
}

func (c *counts) sampleBackfill(now time.Time, tick time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.samples = append(c.samples, sample{now, c.downloads.Load()})
	for now.Sub(c.samples[0].at) > 300*tick {
		c.samples = c.samples[1:]
	}
}

func (c *counts) backfillRate() float64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.samples) < 2 {
		return 0
	}
	first, last := c.samples[0], c.samples[len(c.samples)-1]
	return float64(last.downloads-first.downloads) / last.at.Sub(first.at).Seconds()
}

// Stats is the state of a mirror. Counts are since its start.
type Stats struct {
	Stream consumer.Stats
	// StreamError is the last failure of the subscription, until an event comes.
	StreamError string
	// Cursor is the one last saved.
	Cursor store.Cursor
	// Lag is how far the mirror is behind the live stream.
	Lag time.Duration

	// Events counts by kind. Commits counts by outcome: applied, forwarded, ignored,
	// deferred, refused or skipped. Divergences counts by kind.
	Events, Commits, Divergences map[string]int64
	QueuedBytes, ParkedBytes     int64

	// Repos counts the repos that the mirror follows.
	Repos store.Totals

	Lookups       int64 // of DIDs
	Looks         int64 // at a host's latest commit
	Downloads     int64
	FailedJobs    int64
	LoadedBytes   int64
	LoadedRecords int64
	Forwards      int64 // forward verifications
	Audits        int64
	BadPacks      int64 // found by audits

	// DownloadRate is in repos a second, over the last five minutes.
	DownloadRate float64
	// TimeLeft is how long the pending repos will take at that rate, or 0 if that is not known.
	TimeLeft time.Duration
	DiskLow  bool
	// Restoring says that copies from a backup or a bucket are not all confirmed yet.
	// That can outlast Mirror.Restoring, which ends with the replay.
	Restoring bool

	// HostLosses has the hosts that have lost many accounts, the worst first.
	HostLosses []HostLoss

	Reconciliations int64 // finished
	Reconciling     bool
	// How far the listings of the current or last reconciliation have come.
	Hosts, HostsListed int
	ReposListed        int64
}

// Stats returns the state of the mirror. It is cheap, and never waits for the network.
func (m *Mirror) Stats() Stats {
	c := &m.counts
	s := Stats{
		Stream: m.stream.consumer.Stats(),
		Events: map[string]int64{}, Commits: map[string]int64{}, Divergences: map[string]int64{},
		QueuedBytes: m.queuedBytes.Load(), ParkedBytes: m.parkedBytes.Load(),
		Lookups: c.lookups.Load(), Looks: c.looks.Load(), Downloads: c.downloads.Load(), FailedJobs: c.failedJobs.Load(),
		LoadedBytes: c.loadedBytes.Load(), LoadedRecords: c.loadedRecords.Load(),
		Forwards: c.forwards.Load(), Audits: c.audits.Load(), BadPacks: c.badPacks.Load(),
		DownloadRate: c.backfillRate(), DiskLow: m.cfg.DiskLow(), Restoring: !m.restore.Load().Since.IsZero(),
		Reconciliations: c.rounds.Load(), HostLosses: m.hostLosses(),
	}
	for kind := range c.events {
		s.Events[consumer.Kind(kind).String()] = c.events[kind].Load()
	}
	for i, name := range [outcomes]string{"applied", "forwarded", "ignored", "deferred", "refused", "skipped"} {
		s.Commits[name] = c.commits[i].Load()
	}
	for i, kind := range divergenceKinds {
		s.Divergences[kind] = c.divergences[i].Load()
	}
	all, followed := m.store.Totals()
	if s.Repos = followed; m.cfg.All {
		s.Repos = all
	}
	if s.DownloadRate > 0 {
		const longest = 10 * 365 * 24 * 3600
		s.TimeLeft = time.Duration(min(float64(s.Repos.Pending)/s.DownloadRate, longest) * float64(time.Second))
	}

	m.stream.mu.Lock()
	s.Cursor, s.StreamError = m.stream.saved, m.stream.lastError
	if tip := m.stream.read.Tip; !tip.IsZero() {
		s.Lag = m.stream.lag(tip, s.Stream.Connected)
	}
	m.stream.mu.Unlock()

	r := m.reconciler
	r.mu.Lock()
	defer r.mu.Unlock()
	s.Reconciling, s.Hosts, s.HostsListed, s.ReposListed = !r.round.Done || r.round.Owed, r.hosts, r.hostsDone, r.listed
	return s
}

// lag leaves out the time that the tip trails by only because it is sampled. The caller holds s.mu.
func (s *stream) lag(tip time.Time, connected bool) time.Duration {
	if behind := time.Since(tip); !connected || behind > s.ticks(5) {
		return behind
	}
	return s.lastLag
}
