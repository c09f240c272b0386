package mirror

import (
	"bytes"
	"errors"
	"iter"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// The kinds of divergence, as store.Divergence names them.
const (
	Gap      = "gap"      // a valid commit does not follow from our root, or a #sync names another root
	Invalid  = "invalid"  // a commit or a download failed verification
	Stale    = "stale"    // the host has a newer rev that no event brought
	Fork     = "fork"     // the host has our rev with another root
	Rollback = "rollback" // the host has gone back to an older signed rev
	Corrupt  = "corrupt"  // our records do not hash to our root
)

var divergenceKinds = [...]string{Gap, Invalid, Stale, Fork, Rollback, Corrupt}

const maxLoggedPaths = 100

func stateOf(c *commit.Commit) store.State { return store.State{Rev: c.Rev, Root: c.Data.String()} }

// diverged logs a divergence, unless the repo has one of that kind open. The
// caller sees to the repair.
func (w *worker) diverged(h *store.Head, kind, detail string, remote store.State) error {
	open := h.Open[:0:0]
	for _, id := range h.Open {
		d, err := w.batch.Divergence(id)
		if err != nil || d.Kind == kind {
			return err
		}
		if d.ID != 0 {
			open = append(open, id)
		}
	}
	d := store.Divergence{
		Time: time.Now().UTC(), DID: h.DID, Kind: kind, Detail: shorten(detail),
		Local: store.State{Rev: h.Rev, Root: h.Root.String()}, Remote: remote,
	}
	h.Open = append(open, w.batch.Log(d))
	w.batch.Save(h)
	w.counts.divergences[slices.Index(divergenceKinds[:], kind)].Add(1)
	w.log.Info("divergence", zap.String("did", h.DID), zap.String("kind", kind), zap.String("detail", d.Detail))
	return nil
}

// repaired closes the repo's open divergences.
func (w *worker) repaired(h *store.Head, c changes) error {
	for _, id := range h.Open {
		d, err := w.batch.Divergence(id)
		if err != nil {
			return err
		}
		if d.ID == 0 {
			continue
		}
		d.Repaired, d.Created, d.Updated, d.Deleted, d.Paths = true, c.created, c.updated, c.deleted, c.paths
		if d.Remote == (store.State{}) {
			d.Remote = store.State{Rev: h.Rev, Root: h.Root.String()}
		}
		w.batch.Log(d)
	}
	h.Open = nil
	w.batch.Save(h)
	return nil
}

// changes is what a repair did to a repo's records.
type changes struct {
	created, updated, deleted int64
	paths                     []string
}

func (c *changes) add(count *int64, path []byte) {
	if *count++; len(c.paths) < maxLoggedPaths {
		c.paths = append(c.paths, string(path))
	}
}

var errStopped = errors.New("stopped")

// compare walks the stored repo and its replacement together.
func (m *Mirror) compare(did string, replacement star.Source) (c changes, err error) {
	view, err := m.store.View(did)
	if err != nil {
		return c, err
	}
	defer view.Close()
	var oldErr error
	next, stop := iter.Pull2(func(yield func(path, record []byte) bool) {
		oldErr = view.Scan(nil, nil, func(path, record []byte) error {
			if !yield(path, record) {
				return errStopped
			}
			return nil
		})
	})
	defer stop()
	oldPath, oldRecord, more := next()
	err = replacement.Scan(nil, nil, func(path, record []byte) error {
		for ; more && bytes.Compare(oldPath, path) < 0; oldPath, oldRecord, more = next() {
			c.add(&c.deleted, oldPath)
		}
		if !more || !bytes.Equal(oldPath, path) {
			c.add(&c.created, path)
			return nil
		}
		if !bytes.Equal(oldRecord, record) {
			c.add(&c.updated, path)
		}
		oldPath, oldRecord, more = next()
		return nil
	})
	for ; more && err == nil; oldPath, _, more = next() {
		c.add(&c.deleted, oldPath)
	}
	return c, errors.Join(err, oldErr)
}
