package mirror

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/kept"
	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

const (
	// A repo up to this size is verified forward in milliseconds, so by its worker.
	maxInlineForwardBytes = 2 << 20
	// One repo's forward verifications may take a tenth of a core, after a burst of half a second.
	forwardCostFactor = 10
	forwardBurst      = 5 * time.Second
	// maxWaitingForwards bounds the repos that are parked for one.
	maxWaitingForwards = 1024
	parallelForwards   = 2
)

// A forwardTask is the slow work for one parked commit: to verify it forward, or to keep the state before it.
type forwardTask struct {
	did        string
	ordinal    uint64
	writes     []store.Write
	notBefore  time.Time
	keep       mst.CID // the root to keep, or zero
	keepFailed bool
}

// A forwardResult is the root that an event's ops give when laid over a stored repo.
type forwardResult struct {
	base, root mst.CID
	// outline is nil if the stored one is recent enough.
	outline *star.Outline
	took    time.Duration
	err     error
}

// verifyForward handles a commit that the verifier holds and could not invert.
func (w *worker) verifyForward(h *store.Head, it item) (err error) {
	v := &w.verifier
	if h, err = w.flush(h); err != nil {
		return err
	}
	result := it.forward
	if result == nil || result.base != h.Root {
		// Our records are already known to be wrong, so the work would be wasted.
		if h.Corrupt || len(h.Open) > 0 && needs(h.Job.Need)&needRepair != 0 {
			w.leaveToDownload(h, it)
			return nil
		}
		if notBefore, _ := w.forwardDebt.Get(h.DID); h.Bytes > maxInlineForwardBytes || time.Now().Before(notBefore) {
			w.parkForward(h, it, forwardTask{writes: slices.Clone(v.writes), notBefore: notBefore})
			return nil
		}
		result = w.computeForward(h.DID, v.writes)
		w.chargeForward(h.DID, result.took)
	}
	switch {
	case store.IsDamage(result.err):
		return w.corrupt(h, result.err)
	case result.err != nil:
		return w.refuse(h, it, verdictInvalid, result.err)
	case result.root != v.commit.Data && it.PrevData.IsZero():
		return w.refuse(h, it, verdictGap, errors.New("the ops, laid over our records, do not give the signed root"))
	case result.root != v.commit.Data:
		return w.refuse(h, it, verdictInvalid, errors.New("the commit claims to follow our root, but its ops do not give the signed root"))
	}
	if err := w.write(h, it, forwarded); err != nil || result.outline == nil || h.Root != result.root {
		return err
	}
	if h, err = w.flush(h); err != nil {
		return err
	}
	return w.batch.SetOutline(h, h, result.outline)
}

func (w *worker) parkForward(h *store.Head, it item, task forwardTask) {
	select {
	case w.forwardRoom <- struct{}{}:
	default:
		w.leaveToDownload(h, it)
		return
	}
	if !w.parkFirst(h, it, waitForward) {
		<-w.forwardRoom
		return
	}
	task.did, task.ordinal = h.DID, it.ordinal
	w.forwards <- task
}

func (w *worker) chargeForward(did string, took time.Duration) {
	debt, _ := w.forwardDebt.Get(did)
	w.forwardDebt.Add(did, later(debt, time.Now().Add(-forwardBurst)).Add(took*forwardCostFactor))
}

// runForwards does the forward verifications that are too slow for a worker.
func (m *Mirror) runForwards(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	cores := make(chan struct{}, parallelForwards)
	for {
		select {
		case <-ctx.Done():
			return g.Wait()
		case task := <-m.forwards:
			g.Go(func() error {
				defer func() { <-m.forwardRoom }()
				if err := sleep(ctx, time.Until(task.notBefore), nil); err != nil {
					return err
				}
				cores <- struct{}{}
				defer func() { <-cores }()
				if ctx.Err() != nil {
					return ctx.Err()
				}
				return m.runTask(ctx, task)
			})
		}
	}
}

func (m *Mirror) runTask(ctx context.Context, task forwardTask) error {
	if task.keep.IsZero() {
		return m.finishForward(task, m.computeForward(task.did, task.writes))
	}
	task.keepFailed = m.keep(ctx, task.did, kept.Deletion) != nil
	return m.finishForward(task, nil)
}

func (m *Mirror) finishForward(task forwardTask, result *forwardResult) error {
	w := m.workerOf(task.did)
	w.mu.Lock()
	if result != nil {
		w.chargeForward(task.did, result.took)
	}
	if p := w.parked[task.did]; p != nil && len(p.events) > 0 && p.events[0].ordinal == task.ordinal {
		it := &p.events[0]
		it.forward, it.keptRoot, it.keepFailed = cmp.Or(result, it.forward), task.keep, task.keepFailed
	}
	w.mu.Unlock()
	return m.release(task.did, waitForward)
}

// computeForward runs the stack algorithm over the stored records with the writes laid over them.
func (m *Mirror) computeForward(did string, writes []store.Write) *forwardResult {
	m.counts.forwards.Add(1)
	result, start := new(forwardResult), time.Now()
	defer func() { result.took = time.Since(start) }()
	view, err := m.store.View(did)
	if err != nil {
		result.err = err
		return result
	}
	defer view.Close()
	result.base = view.Head.Root
	repo, err := view.Repo()
	if err != nil {
		result.err = err
		return result
	}
	// Saving an outline is a large write, which a few changed chunks don't repay.
	keep := repo.Outline == nil || len(repo.Changed) >= 8
	repo.Source = overlay{view, writes}
	for _, w := range writes {
		repo.Changed = append(repo.Changed, w.Path)
	}
	slices.SortFunc(repo.Changed, bytes.Compare)
	repo.Changed = slices.CompactFunc(repo.Changed, bytes.Equal)
	outline, err := repo.ComputeOutline()
	if result.err = err; err == nil {
		result.root = outline.Root()
	}
	if keep {
		result.outline = outline
	}
	return result
}

// An overlay is a repo with writes, which are in path order, laid over it.
type overlay struct {
	base   star.Source
	writes []store.Write
}

func (o overlay) Scan(from, to []byte, visit func(path, record []byte) error) error {
	search := func(path []byte) int {
		i, _ := slices.BinarySearchFunc(o.writes, path, func(w store.Write, path []byte) int { return bytes.Compare(w.Path, path) })
		return i
	}
	writes := o.writes
	if to != nil {
		writes = writes[:search(to)]
	}
	writes = writes[min(search(from), len(writes)):]
	// visitWrites visits those up to path, or all for nil, and reports whether one was to path.
	visitWrites := func(path []byte) (replaced bool, err error) {
		for len(writes) > 0 && (path == nil || bytes.Compare(writes[0].Path, path) <= 0) && err == nil {
			w := writes[0]
			writes, replaced = writes[1:], bytes.Equal(w.Path, path)
			if w.Record != nil {
				err = visit(w.Path, w.Record)
			}
		}
		return replaced, err
	}
	err := o.base.Scan(from, to, func(path, record []byte) error {
		if replaced, err := visitWrites(path); replaced || err != nil {
			return err
		}
		return visit(path, record)
	})
	if err == nil {
		_, err = visitWrites(nil)
	}
	return err
}
