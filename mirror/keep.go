package mirror

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/kept"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// peak returns the most records that the repo has had within the life of a kept copy.
func (m *Mirror) peak(h *store.Head) int64 {
	if h.Peak == 0 || time.Since(h.PeakEnd) > m.cfg.EraseMissingAfter {
		return h.Records
	}
	return h.Peak
}

// notePeak follows a change to a repo that had the given peak. A kept copy starts the count anew.
func notePeak(h *store.Head, peak int64, wasKept bool) {
	switch {
	case wasKept || h.Records >= peak:
		h.Peak, h.PeakEnd = 0, time.Time{}
	case h.Peak != peak:
		h.Peak, h.PeakEnd = peak, time.Now()
	}
}

func (m *Mirror) keeps(h *store.Head) bool {
	return m.kept != nil && m.cfg.EraseMissingAfter > 0 && h.Records > 0 && !h.Corrupt
}

// deletesMost reports whether a commit may leave under half of the repo's peak.
func (m *Mirror) deletesMost(h *store.Head, writes []store.Write) bool {
	left := h.Records
	for _, w := range writes {
		if w.Record == nil {
			left--
		} else if w.New {
			left++
		}
	}
	return left < h.Records && m.keeps(h) && 2*left < m.peak(h)
}

// keepBeforeDownload keeps the copy, if the download that is to replace it calls for that.
func (m *Mirror) keepBeforeDownload(ctx context.Context, h *store.Head, c *commit.Commit, changed changes) (wasKept bool, err error) {
	// New records do not make up for lost ones.
	lost := changed.deleted + changed.updated
	switch {
	case !m.keeps(h) || c.Data == h.Root:
		return false, nil
	case c.Rev < h.Rev:
		return true, m.keep(ctx, h.DID, kept.Rollback)
	case c.Rev == h.Rev || needs(h.Job.Need)&forked != 0 && lost > 0:
		return true, m.keep(ctx, h.DID, kept.Fork)
	case lost > 0 && 2*(h.Records-lost) < m.peak(h):
		return true, m.keep(ctx, h.DID, kept.Deletion)
	}
	return false, nil
}

// keep writes the repo's present state as a kept copy. After an error, it must not be displaced.
func (m *Mirror) keep(ctx context.Context, did string, reason kept.Reason) error {
	view, err := m.store.View(did)
	if err != nil {
		return storeError{err}
	}
	defer view.Close()
	if view.Head.Slot == 0 {
		return nil
	}
	fields := []zap.Field{zap.String("did", did), zap.String("rev", view.Head.Rev), zap.String("reason", string(reason))}
	switch err := m.kept.Keep(ctx, view, reason, star.Options{TempDir: m.cfg.TempDir}); {
	case errors.Is(err, kept.ErrNoRoom) || errors.Is(err, kept.ErrDamaged):
		m.accountLog.Warn("cannot keep a displaced copy", append(fields, zap.Error(err))...)
		return nil
	case err != nil:
		return fmt.Errorf("cannot keep the copy that would be displaced: %w", err)
	}
	m.accountLog.Info("kept a copy", fields...)
	m.goneChanged.send()
	h, err := m.store.Head(did)
	if err == nil && h.Slot == 0 {
		m.eraseKept(did) // the account was erased meanwhile
	}
	return err
}

// eraseKept leaves what it cannot remove to expire.
func (m *Mirror) eraseKept(did string) {
	if m.kept == nil {
		return
	}
	if n, err := m.kept.Erase(did); err != nil {
		m.accountLog.Error("cannot erase kept copies", zap.String("did", did), zap.Error(err))
	} else if n > 0 {
		m.accountLog.Info("erased an account's kept copies", zap.String("did", did), zap.Int("copies", n))
	}
}

// expireKept returns when the next kept copy's time is up, or latest if that is earlier.
func (m *Mirror) expireKept(now, latest time.Time) time.Time {
	if m.kept == nil {
		return latest
	}
	// The clock alone must not empty a backup that is started with no network.
	if !m.restore.Load().Since.IsZero() {
		return earlier(latest, now.Add(m.ticks(60)))
	}
	expired, err := m.kept.Expire(now.Add(-m.cfg.EraseMissingAfter))
	for _, c := range expired {
		m.accountLog.Info("erased a kept copy", zap.String("did", c.DID), zap.String("rev", c.Rev))
	}
	if err != nil {
		m.accountLog.Error("cannot erase kept copies", zap.Error(err))
	} else if oldest := m.kept.Oldest(); !oldest.IsZero() {
		return earlier(latest, oldest.Add(m.cfg.EraseMissingAfter))
	}
	return latest
}
