package mirror

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"
	"time"

	"github.com/starmirror/starmirror/store"
)

// needs says what a job has to do. The values are stored.
type needs uint64

const (
	needIdentity needs = 1 << iota // resolve the DID
	needLook                       // ask the host for its commit, and download what we lack
	needRelay                      // ask the relay for its word
	needRepair                     // we are out of step: don't wait for the stream to catch up
	needDownload                   // download even if the host has our commit
	catchUp                        // the copy came from elsewhere, so being behind is no divergence
	prompted                       // an event asked for the job, so it counts as a repeat
	patient                        // nothing suggests a loss, so give the stream longer to bring what the host has
	needErase                      // the copy's time is up, so erase it if the account is still gone
	forked                         // a commit has built on something other than our copy, so keep that before it is replaced

	promptedLook = prompted | needIdentity | needLook
	hostNeeds    = needLook | needRepair | needDownload | catchUp | patient | forked
)

const (
	routine = false
	urgent  = true
)

const (
	// Waits double from one tick to 2^maxDoublings ticks: four and a half hours.
	maxDoublings = 14
	// One repeat is forgiven for each such quiet spell.
	forgiveTicks = 600

	plcLane = 0
	// Hosts share this many lanes, which bounds the scheduler's memory.
	hostLanes = 1 << 18
)

// running is a job under way. Requests that come meanwhile gather here, as
// the job may already be past the step that they ask for.
type running struct {
	again    needs
	urgent   bool
	keyStale bool // an #identity came after the look-up began
}

// request sees to it that a job will do what is needed.
func (w *worker) request(h *store.Head, need needs, isUrgent bool) {
	if !w.wants(h) {
		return
	}
	// The replay that would have shown the relay's word is lost.
	if r := w.restore.Load(); need&needLook != 0 && r.Lost && r.doubts(h) && h.RelayRound != w.reconciler.current().Number {
		need |= needRelay
	}
	j, before := &h.Job, h.Job
	if need&needLook != 0 && h.Rev >= j.Rev {
		j.Behind = time.Time{} // what we waited for has come, and this is a new doubt
	}
	if run := w.running[h.DID]; run != nil {
		run.again |= need
		run.urgent = run.urgent || isUrgent
		j.Need |= uint64(need)
	} else {
		w.enqueue(h, need, isUrgent)
	}
	if *j != before {
		w.save(h)
	}
}

func (w *worker) enqueue(h *store.Head, need needs, isUrgent bool) {
	j, now := &h.Job, time.Now()
	due := now
	if need&prompted != 0 {
		due = w.nextTurn(h, now)
	}
	need |= needs(j.GivenUp)
	j.GivenUp = 0
	resolve := need&needIdentity != 0 || h.Host == ""
	switch {
	case j.Need == 0 && resolve:
		j.Queue, j.Due = store.Queue{Lane: w.identityLane(h.DID)}, due
	case j.Need == 0:
		j.Queue, j.Due = store.Queue{Lane: w.hostLane(w.serverFor(h, need))}, due
	case needs(j.Need)&(needIdentity|needLook) == 0 && need&(needIdentity|needLook) != 0:
		// It was only waiting for the relay.
		j.Queue.Lane, j.Due = w.identityLane(h.DID), due
	case resolve && j.Queue.Lane != w.identityLane(h.DID) && w.cfg.Hosts.ReadyAt(h.Host).After(now.Add(w.ticks(5))):
		// The account may have left the host that its job is waiting for.
		j.Queue.Lane, j.Due = w.identityLane(h.DID), due
	case due.Before(j.Due) && (need&prompted != 0 || isUrgent):
		j.Due = due
	case needs(j.Need)&needLook != 0 && need&^promptedLook == 0 && h.Slot == 0:
		need = 0 // the download will show whatever this would have
	}
	j.Need |= uint64(need)
	j.Queue.Urgent = j.Queue.Urgent || isUrgent
}

// save writes a head whose job has changed.
func (w *worker) save(h *store.Head) {
	w.batch.Save(h)
	if h.Job.Need != 0 {
		w.wakeUrgent = w.wakeUrgent || h.Job.Queue.Urgent
		w.wakeRoutine = w.wakeRoutine || !h.Job.Queue.Urgent
	}
}

// backoff returns the wait after n failures or repeats.
func backoff(tick time.Duration, n int) time.Duration {
	if n <= 0 {
		return 0
	}
	return tick << min(n-1, maxDoublings)
}

// repeats returns how many of the repo's recent jobs still count against it.
func (m *Mirror) repeats(h *store.Head, now time.Time) int {
	if h.Repeats == 0 {
		return 0
	}
	quiet := max(now.Sub(h.LastTurn)-backoff(m.cfg.Tick, h.Repeats), 0)
	return max(h.Repeats-int(quiet/m.ticks(forgiveTicks)), 0)
}

// nextTurn returns when an event may next cause a job for the repo.
func (m *Mirror) nextTurn(h *store.Head, now time.Time) time.Time {
	return later(now, h.LastTurn.Add(backoff(m.cfg.Tick, m.repeats(h, now))))
}

func (m *Mirror) takeTurn(h *store.Head, now time.Time) {
	h.Repeats, h.LastTurn = min(m.repeats(h, now)+1, maxDoublings+1), now
}

// serverFor returns the server that a job with a known identity asks next.
func (m *Mirror) serverFor(h *store.Head, need needs) string {
	if need&needLook == 0 {
		return m.cfg.Relay
	}
	return h.Host
}

// identityLane is where a job waits for the server that resolves its DID.
func (m *Mirror) identityLane(did string) uint32 {
	if strings.HasPrefix(did, "did:plc:") {
		return plcLane
	}
	return m.hostLane(did)
}

func (m *Mirror) hostLane(host string) uint32 {
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(nil, m.laneSalt), host...))
	return 1 + binary.BigEndian.Uint32(sum[:])%hostLanes
}
