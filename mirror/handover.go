package mirror

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/account"
	"github.com/starmirror/starmirror/internal/kept"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// RestoreHidden is Restore for a copy that its last owner did not serve. It may be called at any time.
func (m *Mirror) RestoreHidden(ctx context.Context, did string, key commit.Key, pack io.Reader) (stored bool, err error) {
	return m.runner.Restore(ctx, did, key, pack, account.Restored{Hidden: true})
}

// KeptDIDs returns the accounts that have kept copies.
func (m *Mirror) KeptDIDs() ([]string, error) {
	if m.keeper.Folder == nil {
		return nil, nil
	}
	return m.keeper.Folder.DIDs()
}

// ForgetKept drops the kept copies of another shard's repo, once they have been handed over.
func (m *Mirror) ForgetKept(did string) error {
	if m.ledger.Rules().Owns(did) {
		return errors.New(did + " belongs to this shard")
	}
	if m.keeper.Folder == nil {
		return nil
	}
	_, err := m.keeper.Folder.Erase(did)
	return err
}

// KeepHidden makes a kept copy of a repo that is about to be forgotten. It expires sooner than others, by early.
func (m *Mirror) KeepHidden(ctx context.Context, view *store.View, early time.Duration) error {
	if m.keeper.Folder == nil {
		return nil
	}
	defer m.keeper.Wake()
	c := kept.Describe(&view.Head, kept.Handover)
	c.Early = max(early, 0)
	return m.keeper.Folder.KeepAs(ctx, view, c, star.Options{TempDir: m.runner.TempDir})
}

// InheritKept takes over a kept copy from the node that had it, given its file's name.
// That of an account which has been erased is dropped.
func (m *Mirror) InheritKept(ctx context.Context, did, name string, pack io.Reader) error {
	if m.keeper.Folder == nil {
		return nil
	}
	err := m.keeper.Folder.Adopt(ctx, did, name, pack)
	m.keeper.Wake()
	h, failure := m.ledger.Store().Head(did)
	held := h
	held.Slot = 1 // only a copy can be overdue
	if h.OperatorStatus == store.StatusRemoved || h.Slot == 0 && !m.EraseAt(&held).IsZero() && !m.EraseAt(&held).After(time.Now()) {
		_, err = m.keeper.Folder.Erase(did)
	}
	return errors.Join(err, failure)
}
