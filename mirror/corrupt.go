package mirror

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/store"
)

// ReportCorrupt says that the records of a view did not hash to the root of its head, seen,
// or could not be read. If they fail again, the repo is withheld until it has been replaced.
func (m *Mirror) ReportCorrupt(seen *store.Head, cause error) error {
	h, err := m.store.Head(seen.DID)
	if err != nil || h.Slot == 0 || h.Slot != seen.Slot || awaitsRepair(&h) {
		return err
	}
	_, finding, err := m.checkCopy(context.Background(), seen.DID)
	if err == nil && finding == "" {
		m.log.Warn("a read failed, but the repo is whole", zap.String("did", seen.DID), zap.Error(cause))
	}
	return err
}

func awaitsRepair(h *store.Head) bool { return h.Corrupt && len(h.Open) > 0 && h.Job.Need != 0 }

func (w *worker) corrupt(h *store.Head, cause error) error {
	if awaitsRepair(h) {
		return nil
	}
	h.Corrupt = true
	w.batch.Save(h)
	w.request(h, promptedLook|needRepair, urgent)
	return w.diverged(h, Corrupt, cause.Error(), store.State{})
}

// whole takes back the mark of a copy that has proved sound.
func (w *worker) whole(h *store.Head) error {
	var closed, open []uint64
	for _, id := range h.Open {
		d, err := w.batch.Divergence(id)
		if err != nil {
			return err
		}
		if d.Kind == Corrupt || d.ID == 0 {
			closed = append(closed, id)
		} else {
			open = append(open, id)
		}
	}
	h.Corrupt, h.Open = false, closed
	err := w.repaired(h, changes{})
	h.Open = open
	w.markNow(h)
	return err
}

// olderPackAttempts is how often the host must fail before an outdated pack is better than nothing.
const olderPackAttempts = 3

// restoreFromPack mends a corrupt repo whose host cannot. Its errors are the store's.
func (j *job) restoreFromPack(ctx context.Context) error {
	before, signer := j.head, j.head.Signer
	// A head that the store has lost took its copy along, and only the pack is left.
	lost := before.Slot == 0 && before.Job.Attempts >= olderPackAttempts && !before.Key.IsZero() && !withheld(&before) && j.store.Damage().Count > 0
	if lost {
		signer = before.Key
	}
	if !before.Corrupt && !lost || j.cfg.Packs == nil {
		return nil
	}
	pack, err := j.cfg.Packs.Open(ctx, j.did)
	if lost && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		defer pack.Close()
		var c *copyOf
		c, err = j.load(ctx, pack, func(c *commit.Commit) (commit.Key, error) {
			if !bytes.Equal(c.Block, before.Commit) && before.Job.Attempts < olderPackAttempts {
				return commit.Key{}, errors.New("the pack holds another commit")
			}
			return signer, checkCommit(c, j.did, time.Now())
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
