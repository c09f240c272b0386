package mirror

import (
	"bytes"
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/store"
)

// ReportCorrupt says that the records of a view did not hash to the root of its
// head, seen. The repo is withheld until it has been replaced.
func (m *Mirror) ReportCorrupt(seen *store.Head, cause error) error {
	return m.update(seen.DID, func(w *worker, h *store.Head) error {
		if h.Slot == 0 || h.Slot != seen.Slot {
			return nil
		}
		return w.corrupt(h, cause)
	})
}

func (w *worker) corrupt(h *store.Head, cause error) error {
	if h.Corrupt {
		return nil
	}
	h.Corrupt = true
	w.request(h, promptedLook|needRepair, urgent)
	return w.diverged(h, Corrupt, cause.Error(), store.State{})
}

// olderPackAttempts is how often the host must fail before an outdated pack is better than nothing.
const olderPackAttempts = 3

// restoreFromPack mends a corrupt repo whose host cannot. Its errors are the store's.
func (j *job) restoreFromPack(ctx context.Context) error {
	before := j.head
	if !before.Corrupt || j.cfg.Packs == nil {
		return nil
	}
	pack, err := j.cfg.Packs.Open(ctx, j.did)
	if err == nil {
		defer pack.Close()
		var c *copyOf
		c, err = j.load(ctx, pack, func(c *commit.Commit) (commit.Key, error) {
			if !bytes.Equal(c.Block, before.Commit) && before.Job.Attempts < olderPackAttempts {
				return commit.Key{}, errors.New("the pack holds another commit")
			}
			return before.Signer, checkCommit(c, j.did, time.Now())
		})
		if err == nil {
			j.need |= catchUp
			err = errors.Join(j.replace(ctx, &before, c, func(*worker, *store.Head) error { return nil }), c.close())
		}
	}
	if errors.As(err, new(storeError)) {
		return err
	}
	j.log.Warn("tried to restore a damaged repo from its pack", zap.String("did", j.did), zap.Bool("restored", err == nil), zap.Error(err))
	return nil
}
