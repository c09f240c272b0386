package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/syntax"
	"github.com/starmirror/starmirror/store"
)

// Errors of the operator's commands.
var (
	ErrNotMirrored = errors.New("this mirror has no copy of the repo")
	ErrForeign     = errors.New("the repo belongs to another shard")
)

// loadFollowed brings the stored list of repos into line with Config.Repos.
func (m *Mirror) loadFollowed() error {
	fresh := make(map[string]bool, len(m.cfg.Repos))
	for _, did := range m.cfg.Repos {
		if !syntax.DID(did) {
			return fmt.Errorf("%q is not a DID", did)
		}
		fresh[did] = m.cfg.Owns(did)
	}
	configure := func(did string, listed bool) error {
		return m.update(did, func(w *worker, h *store.Head) error {
			w.follow(h, func() { h.Configured = listed })
			return nil
		})
	}
	err := m.store.Each(store.Followed, func(h store.Head) error {
		m.followed.Store(h.DID, struct{}{})
		if _, listed := fresh[h.DID]; h.Configured && !listed {
			return configure(h.DID, false)
		}
		if h.Configured {
			delete(fresh, h.DID)
		}
		return nil
	})
	for did, owned := range fresh {
		if owned && err == nil {
			err = configure(did, true)
		}
	}
	m.cfg.Repos = nil
	return err
}

// follow makes a change that may bring a repo into the mirror or take it out.
func (w *worker) follow(h *store.Head, change func()) {
	wanted := h.Known && w.wants(h)
	change()
	w.batch.Save(h)
	if h.Followed() {
		w.followed.Store(h.DID, struct{}{})
	} else {
		w.followed.Delete(h.DID)
	}
	if wanted == w.wants(h) {
		return
	}
	w.markNow(h)
	if h.Slot == 0 {
		w.request(h, needIdentity|needLook, routine)
	} else if !wanted {
		// Its events went unheard while it was out.
		h.Unconfirmed = true
		w.request(h, needIdentity|needLook|needRepair|catchUp, routine)
	}
}

// command makes an operator's change to a repo, durably.
func (m *Mirror) command(did string, change func(*worker, *store.Head) error) error {
	if !syntax.DID(did) {
		return fmt.Errorf("%q is not a DID", did)
	}
	if !m.cfg.Owns(did) {
		return ErrForeign
	}
	if err := m.update(did, change); err != nil {
		return err
	}
	return m.store.Sync()
}

// Add follows a repo from now on, also one that was removed.
func (m *Mirror) Add(did string) error {
	return m.command(did, func(w *worker, h *store.Head) error {
		w.add(h)
		if h.Slot == 0 {
			w.request(h, needIdentity|needLook, urgent)
		}
		return nil
	})
}

func (w *worker) add(h *store.Head) {
	w.follow(h, func() {
		if h.Added = true; h.OperatorStatus == store.StatusRemoved {
			h.OperatorStatus = ""
		}
	})
}

// Follow takes a repo in as if Config.Repos had listed it.
func (m *Mirror) Follow(did string) error {
	return m.command(did, func(w *worker, h *store.Head) error {
		w.follow(h, func() { h.Configured = true })
		return nil
	})
}

// Remove erases a repo and keeps it out, until Add.
func (m *Mirror) Remove(did string) error {
	return m.command(did, func(w *worker, h *store.Head) error {
		err := w.setStatus(h, &h.OperatorStatus, store.StatusRemoved)
		w.follow(h, func() { h.Added = false })
		return err
	})
}

// Block takes a repo down on this mirror. Its copy is kept up to date.
func (m *Mirror) Block(did string) error { return m.setBlock(did, store.StatusTakendown) }

// Unblock ends a Block.
func (m *Mirror) Unblock(did string) error { return m.setBlock(did, "") }

func (m *Mirror) setBlock(did, word string) error {
	return m.command(did, func(w *worker, h *store.Head) error {
		if h.OperatorStatus == store.StatusRemoved {
			return errors.New("the repo was removed; add it to bring it back")
		}
		if word == "" && h.Known && h.Slot == 0 {
			w.request(h, needIdentity|needLook, routine)
		}
		return w.setStatus(h, &h.OperatorStatus, word)
	})
}

// Resync queues a new download of a repo, ahead of the backfill, even one that was refused before.
func (m *Mirror) Resync(did string) error {
	return m.command(did, func(w *worker, h *store.Head) error {
		if !h.Known || !w.wants(h) {
			return ErrNotMirrored
		}
		w.refusals.Remove(did)
		w.request(h, needIdentity|needLook|needRelay|needDownload, urgent)
		return nil
	})
}

// Import verifies a repo, in any format that star.Open reads, against its DID's
// current key, and follows it from now on. It returns the repo's commit, and
// whether that was newer than the mirror's own and so was stored. A repo that
// is new to the mirror is not served until its host has confirmed its status.
func (m *Mirror) Import(ctx context.Context, r io.Reader) (head commit.Commit, stored bool, err error) {
	var id Identity
	c, err := m.load(ctx, r, func(c *commit.Commit) (key commit.Key, err error) {
		head = *c
		switch {
		case !m.cfg.Owns(c.DID):
			return key, ErrForeign
		case m.cfg.DiskLow():
			return key, errDiskLow
		}
		if err := checkCommit(c, c.DID, time.Now()); err != nil {
			return key, err
		}
		id, err = m.resolvePatiently(ctx, c.DID)
		return id.Key, err
	})
	if err != nil {
		return head, false, err
	}
	err = m.command(head.DID, func(w *worker, h *store.Head) error {
		if erased(h) {
			return fmt.Errorf("the account is %s", h.Status())
		}
		if stored = head.Rev > h.Rev || head.Rev == h.Rev && h.Corrupt; !stored {
			w.add(h)
			return nil
		}
		h.Unconfirmed = h.Unconfirmed || h.Slot == 0
		w.setIdentity(h, id)
		w.add(h)
		w.request(h, needLook|needRepair|catchUp, urgent)
		return errors.Join(w.install(h, c), w.repaired(h, changes{}))
	})
	return head, stored, errors.Join(err, c.close())
}

func (m *Mirror) resolvePatiently(ctx context.Context, did string) (Identity, error) {
	for {
		m.counts.lookups.Add(1)
		id, err := m.cfg.Directory.Resolve(ctx, did)
		var busy *BusyError
		if !errors.As(err, &busy) || time.Until(busy.Until) > m.ticks(30) {
			return id, err
		}
		if err := sleep(ctx, max(time.Until(busy.Until), m.cfg.Tick/10), nil); err != nil {
			return id, err
		}
	}
}
