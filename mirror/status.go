package mirror

import (
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/store"
)

// account applies an #account event, which is the relay's word.
func (w *worker) account(h *store.Head, ev *consumer.Event) error {
	if !h.Known && !w.wants(h) {
		return nil
	}
	if ev.Err != nil {
		w.request(h, promptedLook|needRelay, urgent)
		return nil
	}
	word := wordOf(ev.Active, ev.Status)
	epoch := w.stream.position().Epoch
	if h.AccountEpoch == epoch && ev.Seq <= h.AccountSeq {
		// A repeat must not run again. But if the numbers started over unannounced, it is no repeat.
		if word != h.RelayStatus {
			w.request(h, promptedLook|needRelay, urgent)
		}
		return nil
	}
	h.AccountEpoch, h.AccountSeq, h.OnRelay = epoch, ev.Seq, true
	w.batch.Save(h)
	// A job under way may be about to store a host's word that is older than this event.
	if word == "" && (h.Status() != "" || h.Slot == 0 || w.running[h.DID] != nil) {
		w.request(h, promptedLook, h.Known && h.Status() != "")
	}
	notice := ""
	if ev.Active && (ev.Status == "throttled" || ev.Status == "desynchronized") {
		notice = ev.Status
	} else if h.RelayNotice != "" {
		w.request(h, promptedLook|needRepair|catchUp, urgent) // the relay passed on no commits meanwhile
	}
	h.RelayNotice = notice
	return w.setStatus(h, &h.RelayStatus, word)
}

// wordOf turns a source's answer into a status that is safe to store and show.
func wordOf(active bool, status string) string {
	if active {
		return ""
	}
	odd := strings.ContainsFunc(status, func(r rune) bool { return (r < 'a' || r > 'z') && r != '-' })
	if status == "" || len(status) > 32 || odd || status == store.StatusRemoved {
		return "inactive"
	}
	return status
}

// setStatus changes one source's word, which is a field of h.
func (w *worker) setStatus(h *store.Head, field *string, word string) error {
	if *field == word {
		return nil
	}
	before, wasGone := h.Status(), h.Gone()
	*field = word
	w.batch.Save(h)
	status := h.Status()
	if status == before {
		return nil
	}
	if before == "" || status == "" {
		w.markNow(h)
	}
	if h.Slot != 0 && status != "" {
		w.accountLog.Info("hid an account", zap.String("did", h.DID), zap.String("status", status), zap.String("host", h.Host))
	}
	h.GoneSince = time.Time{}
	if h.Gone() {
		h.GoneSince, h.WasGone = time.Now(), h.Slot != 0
	}
	if h.Slot != 0 && (wasGone || h.Gone()) {
		w.wakeGone = true
	}
	if status == store.StatusRemoved || w.overdue(h) {
		return w.erase(h)
	}
	return nil
}

// erased reports whether no new copy of the account may be stored.
func erased(h *store.Head) bool { return h.Gone() || h.OperatorStatus == store.StatusRemoved }

// withheld reports whether the network has withdrawn the account. The
// operator's block hides a repo, but keeps it up to date.
func withheld(h *store.Head) bool {
	return h.RelayStatus != "" || h.HostStatus != "" || erased(h)
}

// A Standing says whether a repo may be served. Every route and file goes by it.
type Standing struct {
	// Known is false for a repo that this mirror does not follow.
	Known bool
	// Status is why the account is withdrawn, or "" if it is active.
	Status string
	// Waiting is why an active repo cannot be served for now, or "".
	Waiting string
}

// Served reports whether the repo's data may be given out.
func (s Standing) Served() bool { return s == Standing{Known: true} }

// Standing judges a head. Take it from the same view as the data to serve.
func (m *Mirror) Standing(h *store.Head) Standing {
	if !h.Known || !m.wants(h) {
		return Standing{}
	}
	s := Standing{Known: true, Status: h.Status()}
	switch {
	case s.Status != "":
	case h.Slot == 0 && h.Invalid != "":
		s.Waiting = "the repo is invalid: " + h.Invalid
	case h.Slot == 0 && h.Failed():
		s.Waiting = "the repo cannot be downloaded"
	case h.Slot == 0:
		s.Waiting = "the repo is not downloaded yet"
	case h.Corrupt:
		s.Waiting = "the mirror's copy is damaged, and is being replaced"
	case h.Unconfirmed || h.WasGone || m.restore.Load().doubts(h):
		s.Waiting = "the account's status is not confirmed yet"
	}
	return s
}

// wants reports whether the repo is one to mirror.
func (m *Mirror) wants(h *store.Head) bool {
	return (m.cfg.All || h.Followed()) && h.OperatorStatus != store.StatusRemoved && m.cfg.Owns(h.DID)
}

// follows is the part of wants that needs no head.
func (m *Mirror) follows(did string) bool {
	if m.cfg.All {
		return true
	}
	_, ok := m.followed.Load(did)
	return ok
}
