package mirror

import (
	"context"
	"errors"
	"time"

	"github.com/starmirror/starmirror/store"
)

// doubtTicks is how long after a loss a repo waits for its host's word. A host that is
// unreachable must not keep its accounts hidden for good.
const doubtTicks = 120

// doubtStatuses treats a store that has lost writes like a backup, as a withdrawal may have been among them.
func (m *Mirror) doubtStatuses() error {
	now := time.Now().Truncate(time.Microsecond)
	err := m.changeRestore(func(r *restoreState) { r.Since, r.Replayed, r.Backup = now, now.Add(m.ticks(doubtTicks)), true })
	return errors.Join(err, m.reconciler.owe("the store has lost writes"))
}

// followDamage deals with each loss that the store reports.
func (m *Mirror) followDamage(ctx context.Context) error {
	for {
		if damage := m.store.Damage(); damage.Unchecked {
			if err := m.makeUpFor(ctx, damage); err != nil {
				return err
			}
		}
		select {
		case <-m.store.Mended():
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// makeUpFor audits the copies that the store has marked, which has each served again or repaired.
func (m *Mirror) makeUpFor(ctx context.Context, damage store.Damage) (err error) {
	if damage.Outdated {
		err = errors.Join(m.doubtStatuses(), m.followAgain())
	}
	if err != nil {
		return err
	}
	err = m.store.Each(store.All, func(h store.Head) error {
		if !h.Corrupt || awaitsRepair(&h) {
			return ctx.Err()
		}
		if _, _, err := m.checkCopy(ctx, h.DID); err != nil || !damage.Outdated {
			return err
		}
		return m.update(h.DID, func(w *worker, h *store.Head) error {
			w.request(h, needIdentity|needLook|needRelay, urgent)
			return nil
		})
	})
	if err != nil {
		return err
	}
	// The rebuilt queues may hold jobs that no scheduler has heard of.
	m.routineJobs.send()
	m.urgentJobs.send()
	m.goneChanged.send()
	return m.store.Checked(damage)
}

// followAgain brings back the named repos whose heads were lost while the mirror ran.
func (m *Mirror) followAgain() (err error) {
	m.followed.Range(func(did, _ any) bool {
		err = m.update(did.(string), func(w *worker, h *store.Head) error {
			if m.follows(h.DID) && !h.Followed() && h.OperatorStatus != store.StatusRemoved {
				w.follow(h, func() { h.Configured = true })
			}
			return nil
		})
		return err == nil
	})
	return err
}
