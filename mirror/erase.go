package mirror

import (
	"cmp"
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/store"
)

// EraseAt returns when a deleted or missing account's copy will be erased, or zero for never.
func (m *Mirror) EraseAt(h *store.Head) time.Time {
	switch {
	case h.Slot == 0 || !h.Gone():
		return time.Time{}
	case h.Status() == store.StatusDeleted:
		return h.GoneSince.Add(m.cfg.EraseDeletedAfter)
	case h.Followed():
		return time.Time{}
	}
	return h.GoneSince.Add(m.cfg.EraseMissingAfter)
}

func (m *Mirror) overdue(h *store.Head) bool {
	at := m.EraseAt(h)
	return !at.IsZero() && !at.After(time.Now())
}

// erase removes all that is held of an account's records.
func (w *worker) erase(h *store.Head) error {
	if h.Slot != 0 {
		w.accountLog.Info("erased an account", zap.String("did", h.DID), zap.String("status", h.Status()), zap.Int64("records", h.Records))
	}
	h.Invalid, h.WasGone, h.Peak, h.PeakEnd = "", false, 0, time.Time{}
	w.dropParked(h)
	w.eraseKept(h.DID)
	if err := w.repaired(h, changes{}); err != nil {
		return err
	}
	return w.batch.Erase(h)
}

// A HostLoss is a host that has lost many accounts within the last day, whose copies are held.
type HostLoss struct {
	Host     string
	Accounts int
}

// A loss counts one host's accounts that have gone.
type loss struct{ all, unusual int }

// many allows for the deletions that a large host sees every day. An account seldom
// just goes missing, and the operator cares for each one that they named.
func (l loss) many(copies int64) bool {
	return l.unusual >= 3 || int64(l.all) >= min(max(copies/100, 3), 2000)
}

// watchGone has each account whose time is up asked about once more, and reports the hosts that lose many.
func (m *Mirror) watchGone(ctx context.Context) error {
	for {
		start := time.Now()
		next, err := m.scanGone(start)
		if err != nil {
			return err
		}
		if err := sleep(ctx, max(m.cfg.Tick, 20*time.Since(start)), nil); err != nil {
			return err
		}
		if err := sleep(ctx, time.Until(m.expireKept(time.Now(), next)), m.goneChanged); err != nil {
			return err
		}
	}
}

// scanGone returns when the next copy's time is up, or else when to scan again anyway.
func (m *Mirror) scanGone(now time.Time) (next time.Time, err error) {
	next = now.Add(m.ticks(3600))
	losses := map[string]loss{}
	err = m.store.Each(store.Gone, func(h store.Head) error {
		if h.Host != "" && now.Sub(h.GoneSince) < 24*time.Hour {
			l := losses[h.Host]
			l.all++
			if h.Followed() || h.Status() == store.StatusMissing {
				l.unusual++
			}
			losses[h.Host] = l
		}
		switch at := m.EraseAt(&h); {
		case at.After(now):
			next = earlier(next, at)
		case !at.IsZero() && needs(h.Job.Need|h.Job.GivenUp)&needErase == 0:
			return m.update(h.DID, func(w *worker, h *store.Head) error {
				w.request(h, needIdentity|needLook|needRelay|needErase, routine)
				return nil
			})
		}
		return nil
	})
	m.reportLosses(losses)
	return next, err
}

func (m *Mirror) reportLosses(losses map[string]loss) {
	all, _ := m.store.Totals()
	known, list := m.hostLosses(), []HostLoss{}
	for host, l := range losses {
		if !l.many(all.Copies) {
			continue
		}
		list = append(list, HostLoss{host, l.all})
		if !slices.ContainsFunc(known, func(k HostLoss) bool { return k.Host == host }) {
			m.accountLog.Warn("a host has lost many accounts", zap.String("host", host), zap.Int("accounts", l.all))
		}
	}
	slices.SortFunc(list, func(a, b HostLoss) int { return cmp.Or(b.Accounts-a.Accounts, cmp.Compare(a.Host, b.Host)) })
	m.losses.Store(&list)
}

func (m *Mirror) hostLosses() []HostLoss {
	if list := m.losses.Load(); list != nil {
		return slices.Clone(*list)
	}
	return nil
}

// eraseIfGone ends a job that asked once more. Without an answer, nothing is erased.
func (j *job) eraseIfGone() error {
	if j.need&needErase == 0 || !j.heardGone {
		return nil
	}
	return j.change(func(w *worker, h *store.Head) error {
		if !w.overdue(h) {
			return nil
		}
		return w.erase(h)
	})
}
