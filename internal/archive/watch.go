package archive

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/starmirror/starmirror/store"
)

// clockSlack is how far the bucket's clock may be behind ours.
const clockSlack = 15 * time.Minute

// A watch follows the checkpoints of a node that had some of our DIDs, and may
// still be running with them. It ends with that node's final checkpoint.
type watch struct {
	Last header   `json:"last"`
	Kept retained `json:"kept"`
	// Operator has the operator's words in Last. Only changes are taken over, so that later commands here stand.
	Operator map[string]string `json:"operator"`
	// Settled is when the packs that the other node wrote were last checked.
	Settled time.Time `json:"settled"`
}

func (a *Archiver) followOldOwners(ctx context.Context) error {
	for i := 0; i < len(a.state.Watch); {
		w := &a.state.Watch[i]
		h, err := a.readCheckpoint(ctx, w.Last.Share, nil)
		ended := errors.Is(err, fs.ErrNotExist) || err == nil && h.Node != w.Last.Node
		changed := err == nil && !ended && !h.Written.Equal(w.Last.Written)
		if changed {
			err = a.catchUpWith(ctx, w)
		}
		if ended = ended || errors.Is(err, errBadCheckpoint); ended {
			err = nil
		}
		if !a.mirror.Restoring() && !isFatal(err) && ctx.Err() == nil {
			a.report(opHandOver, err)
		}
		if err != nil {
			return err
		}
		// A shard that was shut down for good writes no final checkpoint.
		ended = ended || w.Last.Final || time.Since(w.Last.Written) > max(a.settings.ReplayWindow, 4*a.interval, a.ticks(3600))
		if ended {
			a.state.Watch = slices.Delete(a.state.Watch, i, i+1)
		} else {
			i++
		}
		if ended || changed {
			a.collectDue = true
			if err := a.saveState(); err != nil {
				return err
			}
		}
	}
	return nil
}

// catchUpWith takes over what the other node has learned, and mends what it has written.
func (a *Archiver) catchUpWith(ctx context.Context, w *watch) error {
	ours := func(did string) bool { return a.share.Owns(did) && w.Last.Share.Owns(did) && !w.Kept.has(did) }
	operator, added := map[string]string{}, map[string]bool{}
	latest, err := a.readCheckpoint(ctx, w.Last.Share, func(e entry) error {
		if !ours(e.DID) {
			return nil
		}
		if e.OperatorStatus != "" {
			operator[e.DID] = e.OperatorStatus
		}
		if e.Added && w.Operator[e.DID] == store.StatusRemoved {
			added[e.DID] = true
		}
		// We follow the same stream, so only a withdrawal or an addition can be news.
		if e.OperatorStatus, e.Behind, e.Unconfirmed = "", false, false; e.RelayStatus == "" && e.HostStatus == "" && !e.Added {
			return nil
		}
		return fatal(a.mirror.Inherit(e.Account))
	})
	if err != nil {
		return err
	}
	for did := range w.Operator {
		if _, still := operator[did]; !still && ours(did) {
			err = errors.Join(err, a.takeCommand(did, w.Operator[did], "", added[did]))
		}
	}
	for did, word := range operator {
		if word != w.Operator[did] {
			err = errors.Join(err, a.takeCommand(did, w.Operator[did], word, added[did]))
		}
	}
	if err != nil {
		return fatal(err)
	}
	w.Operator = operator

	start := time.Now()
	err = a.dest.List(ctx, func(did string, modified time.Time) error {
		if !ours(did) || modified.Before(w.Settled.Add(-clockSlack)) {
			return nil
		}
		return a.settle(ctx, did)
	})
	if err == nil {
		w.Last, w.Settled = latest, start
	}
	return err
}

// takeCommand repeats here what the operator did on the other node.
func (a *Archiver) takeCommand(did, before, after string, added bool) error {
	h, err := a.store.Head(did)
	if err != nil {
		return err
	}
	a.listsChanged.Store(true)
	if after == store.StatusRemoved {
		return a.mirror.Remove(did)
	}
	if h.OperatorStatus == store.StatusRemoved {
		if !added {
			return nil
		}
		err = a.mirror.Add(did)
	}
	switch {
	case err != nil:
	case after != "":
		err = a.mirror.Block(did)
	case h.OperatorStatus == before:
		err = a.mirror.Unblock(did)
	}
	// A command that is refused has only lost a race with the operator.
	if err != nil {
		return a.store.Err()
	}
	return nil
}

// settle queues a repo whose pack the other node may have set back, or brought back.
func (a *Archiver) settle(ctx context.Context, did string) error {
	h, err := a.store.Head(did)
	if err != nil {
		return fatal(err)
	}
	if h.Status() == "" {
		if h.Slot == 0 || !h.Unarchived.IsZero() {
			return nil
		}
		held, err := packs{a.dest}.Commit(ctx, did)
		if held == h.CommitCID() || err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return fatal(a.mirror.MarkUnarchived(did))
}
