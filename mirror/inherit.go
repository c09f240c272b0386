package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/kept"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// An Account is what a pack does not say about its repo.
type Account struct {
	DID            string `json:"did"`
	RelayStatus    string `json:"relayStatus,omitempty"`
	HostStatus     string `json:"hostStatus,omitempty"`
	OperatorStatus string `json:"operatorStatus,omitempty"`
	// Added says that the operator added the repo by a command.
	Added bool `json:"added,omitempty"`
	// Behind says that the pack, if there is one, may lack what the replay will not bring.
	Behind bool `json:"behind,omitempty"`
	// Unconfirmed keeps the repo from being served until the relay and its host have been asked.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
	// GoneSince is when the account was first seen to be deleted or missing.
	GoneSince time.Time `json:"goneSince,omitzero"`
}

// Inherit takes over an account from the node that had it. During a restore, call
// it before Restore. A word that this mirror has heard itself stands. A copy that
// is left from an earlier time as the owner counts as a restored one.
func (m *Mirror) Inherit(a Account) error {
	if !m.cfg.Owns(a.DID) {
		return ErrForeign
	}
	return m.update(a.DID, func(w *worker, h *store.Head) (err error) {
		restore := m.restore.Load()
		loading := restore.Loading && !restore.Rewound
		if loading && h.Slot != 0 && h.Restored.Before(restore.Since) {
			h.Restored = time.Now()
			w.batch.Save(h)
			err = m.changeRestore(func(r *restoreState) { r.Loaded = true })
		}
		if a.Added && h.OperatorStatus != store.StatusRemoved {
			w.follow(h, func() { h.Added = true })
		}
		if h.OperatorStatus == "" {
			err = errors.Join(err, w.setStatus(h, &h.OperatorStatus, a.OperatorStatus))
		}
		if a.RelayStatus != "" || a.HostStatus != "" {
			if h.AccountSeq == 0 && h.Confirmed.IsZero() && (loading || h.Slot == 0) {
				unmarked := h.Unarchived.IsZero()
				err = errors.Join(err, w.setStatus(h, &h.RelayStatus, a.RelayStatus), w.setStatus(h, &h.HostStatus, a.HostStatus))
				if unmarked && loading && h.Slot == 0 {
					// If there is a pack, the account may have come back since. Load it before it goes.
					h.Unarchived, h.ArchiveDue = time.Time{}, time.Time{}
				}
			} else if !withheld(h) {
				a.Unconfirmed = true // we have heard otherwise, and can't tell who is newer
			}
		}
		if h.Gone() && !a.GoneSince.IsZero() && a.GoneSince.Before(h.GoneSince) {
			h.GoneSince, w.wakeGone = a.GoneSince, w.wakeGone || h.Slot != 0
			w.batch.Save(h)
		}
		switch {
		case a.Unconfirmed && w.wants(h):
			h.Unconfirmed = true
			w.batch.Save(h)
			w.request(h, needIdentity|needLook|needRelay|catchUp, h.Slot != 0 && !loading)
		case a.Behind:
			w.request(h, needIdentity|needLook|catchUp, routine)
		}
		return err
	})
}

// ErrBadPack is returned by Restore for a pack that cannot be read or does not verify.
var ErrBadPack = errors.New("bad pack")

// Restore verifies a pack with the key that verified it before, or if that is
// zero with the DID's current key, and makes it the repo's copy. It returns
// false, without reading, if the repo has a copy or is not wanted. The repo is
// not served until its status is known. It waits while the disk is low.
func (m *Mirror) Restore(ctx context.Context, did string, key commit.Key, pack io.Reader) (stored bool, err error) {
	return m.restorePack(ctx, did, key, pack, false)
}

// RestoreHidden is Restore for a copy that its last owner did not serve. It may be called at any time.
func (m *Mirror) RestoreHidden(ctx context.Context, did string, key commit.Key, pack io.Reader) (stored bool, err error) {
	return m.restorePack(ctx, did, key, pack, true)
}

// restorePack loads a deleted or missing account too. If its time is up, it is asked about once more, like any other.
func (m *Mirror) restorePack(ctx context.Context, did string, key commit.Key, pack io.Reader, hidden bool) (stored bool, err error) {
	needed := func(h *store.Head) bool { return h.Slot == 0 && m.wants(h) }
	if h, err := m.store.Head(did); err != nil || !needed(&h) {
		return false, err
	}
	for m.cfg.DiskLow() {
		if err := sleep(ctx, m.cfg.Tick, nil); err != nil {
			return false, err
		}
	}
	if err := m.changeRestore(func(r *restoreState) { r.Loaded = r.Loaded || r.Loading || !hidden }); err != nil {
		return false, err
	}
	c, err := m.load(ctx, pack, func(c *commit.Commit) (commit.Key, error) {
		if err := checkCommit(c, did, time.Now()); err != nil || !key.IsZero() {
			return key, err
		}
		id, err := m.resolvePatiently(ctx, did)
		return id.Key, err
	})
	if err != nil {
		if ctx.Err() == nil && !errors.As(err, new(storeError)) {
			err = fmt.Errorf("%w: %w", ErrBadPack, err)
		}
		return false, err
	}
	err = m.update(did, func(w *worker, h *store.Head) error {
		if stored = needed(h); !stored {
			return nil
		}
		if h.Restored = time.Now(); h.Key.IsZero() {
			h.Key = c.signer
		}
		// A queued first download would only find that the replay is under way.
		if need := needs(h.Job.Need); need&(catchUp|needRelay) == 0 && !h.KeyStale && h.HostStatus == "" && w.running[did] == nil {
			h.Job = store.Job{}
		}
		err := w.install(h, c)
		if h.Gone() {
			h.WasGone, w.wakeGone = true, true
		}
		if hidden && !withheld(h) {
			h.Unconfirmed = true
			w.request(h, needIdentity|needLook|needRelay|catchUp, routine)
		}
		if h.Status() == "" && !hidden {
			h.Unarchived, h.ArchiveDue = time.Time{}, time.Time{}
		} else {
			w.markNow(h)
		}
		return err
	})
	return stored, errors.Join(err, c.close())
}

// KeptDIDs returns the accounts that have kept copies.
func (m *Mirror) KeptDIDs() ([]string, error) {
	if m.kept == nil {
		return nil, nil
	}
	return m.kept.DIDs()
}

// ForgetKept drops the kept copies of another shard's repo, once they have been handed over.
func (m *Mirror) ForgetKept(did string) error {
	if m.cfg.Owns(did) {
		return errors.New(did + " belongs to this shard")
	}
	if m.kept == nil {
		return nil
	}
	_, err := m.kept.Erase(did)
	return err
}

// KeepHidden makes a kept copy of a repo that is about to be forgotten. It expires sooner than others, by early.
func (m *Mirror) KeepHidden(ctx context.Context, view *store.View, early time.Duration) error {
	if m.kept == nil {
		return nil
	}
	defer m.goneChanged.send()
	c := kept.Describe(&view.Head, kept.Handover)
	c.Early = max(early, 0)
	return m.kept.KeepAs(ctx, view, c, star.Options{TempDir: m.cfg.TempDir})
}

// InheritKept takes over a kept copy from the node that had it, given its file's name.
// That of an account which has been erased is dropped.
func (m *Mirror) InheritKept(ctx context.Context, did, name string, pack io.Reader) error {
	if m.kept == nil {
		return nil
	}
	err := m.kept.Adopt(ctx, did, name, pack)
	m.goneChanged.send()
	h, failure := m.store.Head(did)
	held := h
	held.Slot = 1 // only a copy can be overdue
	if h.OperatorStatus == store.StatusRemoved || h.Slot == 0 && m.overdue(&held) {
		_, err = m.kept.Erase(did)
	}
	return errors.Join(err, failure)
}

// Forget drops all that the mirror keeps about a repo of another shard, and leaves its pack and its kept copies alone.
func (m *Mirror) Forget(did string) error {
	if m.cfg.Owns(did) {
		return errors.New(did + " belongs to this shard")
	}
	return m.update(did, func(w *worker, h *store.Head) error {
		m.followed.Delete(did)
		return w.batch.Forget(h)
	})
}
