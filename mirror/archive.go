package mirror

import (
	"time"

	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// archiveDelay gathers changes for most of the interval, and leaves the rest for the writing.
func (m *Mirror) archiveDelay() time.Duration { return m.cfg.ArchiveInterval * 3 / 4 }

func (w *worker) mark(h *store.Head, now, due time.Time) {
	if h.Unarchived.IsZero() {
		h.Unarchived, h.ArchiveDue = now, due
	}
	h.ArchiveDue = earlier(h.ArchiveDue, due)
	w.batch.Save(h)
}

// markChanged queues a repo whose copy has changed.
func (w *worker) markChanged(h *store.Head) {
	if w.cfg.ArchiveInterval > 0 && h.Unarchived.IsZero() {
		now := time.Now()
		w.mark(h, now, now.Add(w.archiveDelay()))
	}
}

// markFirst queues a repo that has no pack to wait with.
func (w *worker) markFirst(h *store.Head) {
	if w.cfg.ArchiveInterval > 0 {
		now := time.Now()
		h.Change++
		w.mark(h, now, now)
	}
}

// The front of the queue has two due times. The second may hold millions of
// repos, and a fresh withdrawal must not wait for them.
const (
	dueFirst  = 1
	dueSecond = 2
)

// markNow puts a repo at the front of the queue, because it was withdrawn or has come back.
func (w *worker) markNow(h *store.Head) {
	// With no copy there may still be a pack, from a store that was lost.
	if w.cfg.Packs == nil || h.Slot == 0 && h.Status() == "" {
		return
	}
	due := time.UnixMicro(dueSecond)
	if h.Status() != "" || !w.wants(h) {
		due = time.UnixMicro(dueFirst)
	}
	h.Change++
	w.mark(h, time.Now(), due)
	h.ArchiveDue = due
}

// MarkUnarchived puts a repo in the store's archive queue: due now, or ahead of that if it is withdrawn.
func (m *Mirror) MarkUnarchived(did string) error {
	return m.update(did, func(w *worker, h *store.Head) error {
		now := time.Now()
		due := now
		if h.Status() != "" {
			due = time.UnixMicro(dueSecond)
		}
		if h.Known {
			h.Change++
			w.mark(h, now, due)
		}
		return nil
	})
}

// Archived says that the pack now matches seen, the head of a view that was
// opened at the given time. The repo stays queued if it has changed since.
// outline is that of the view, or nil.
func (m *Mirror) Archived(seen *store.Head, at time.Time, outline *star.Outline) error {
	return m.update(seen.DID, func(w *worker, h *store.Head) error {
		switch {
		case !h.Known:
			return nil
		case h.Change == seen.Change:
			h.Unarchived, h.ArchiveDue = time.Time{}, time.Time{}
		case h.Slot == seen.Slot && m.Standing(h) == m.Standing(seen) && m.Standing(h).Served():
			h.Unarchived, h.ArchiveDue = at, at.Add(m.archiveDelay())
		}
		w.batch.Save(h)
		return w.batch.SetOutline(h, seen, outline)
	})
}

// PostponeArchive moves a queued repo back, unless its standing has changed since seen was read.
func (m *Mirror) PostponeArchive(seen *store.Head, until time.Time) error {
	return m.update(seen.DID, func(w *worker, h *store.Head) error {
		if !h.Unarchived.IsZero() && h.Status() == seen.Status() && m.Standing(h) == m.Standing(seen) {
			h.ArchiveDue = until
			w.batch.Save(h)
		}
		return nil
	})
}
