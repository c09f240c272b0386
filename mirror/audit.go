package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// An auditState is how far the current round of audits has come.
type auditState struct {
	Started time.Time `json:"started"`
	After   string    `json:"after"`
	Done    int64     `json:"done"`
}

const auditNote = store.Note[auditState]("audit")

// roundTime is a little under the interval, so that a repo's turn comes within it.
func (m *Mirror) roundTime() time.Duration { return m.cfg.AuditInterval / 10 * 9 }

// runAudits checks the copies: all of them in turn, and at once those that damage may have touched.
func (m *Mirror) runAudits(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return m.followDamage(ctx) })
	g.Go(func() error { return m.auditInTurn(ctx) })
	return g.Wait()
}

// auditInTurn spreads each round over the interval, and rests at least as long as it works.
func (m *Mirror) auditInTurn(ctx context.Context) error {
	if m.cfg.AuditInterval <= 0 {
		return nil
	}
	state, err := auditNote.Load(m.store)
	for err == nil && ctx.Err() == nil {
		if state.Started.IsZero() {
			state = auditState{Started: time.Now()}
			err = auditNote.Save(m.store, state)
			continue
		}
		all, _ := m.store.Totals()
		share := float64(state.Done+1) / float64(max(all.Copies, state.Done+1))
		if wait := time.Until(state.Started.Add(time.Duration(share * float64(m.roundTime())))); wait > 0 {
			err = sleep(ctx, min(wait, m.ticks(60)), nil) // the number of repos may change meanwhile
			continue
		}
		start := time.Now()
		var ended bool
		switch ended, err = m.auditNext(ctx, &state); {
		case err != nil:
		case ended:
			err = sleep(ctx, time.Until(state.Started.Add(m.roundTime())), nil)
			state = auditState{}
		default:
			err = sleep(ctx, time.Since(start), nil)
		}
	}
	return err
}

// auditNext moves on by one head, or reports the end of the round.
func (m *Mirror) auditNext(ctx context.Context, state *auditState) (ended bool, err error) {
	heads, _, err := m.store.Heads(store.All, state.After, 1)
	if len(heads) == 0 {
		return true, err
	}
	h := heads[0]
	if state.After = h.DID; h.Slot == 0 {
		return false, nil
	}
	if _, err := m.audit(ctx, h.DID); err != nil && !errors.Is(err, ErrNotMirrored) {
		return false, err
	}
	state.Done++
	return false, auditNote.Save(m.store, *state)
}

// Audit checks one repo now, and then has its host asked. It returns what was
// wrong with the copy or its pack, or "". The repair is then already queued.
func (m *Mirror) Audit(ctx context.Context, did string) (finding string, err error) {
	if finding, err = m.audit(ctx, did); err != nil {
		return "", err
	}
	return finding, m.command(did, func(w *worker, h *store.Head) error {
		w.request(h, needIdentity|needLook|needRelay, urgent)
		return nil
	})
}

func (m *Mirror) audit(ctx context.Context, did string) (finding string, err error) {
	seen, err := m.store.Head(did)
	if err != nil {
		return "", err
	}
	if seen.Slot == 0 || !m.wants(&seen) {
		return "", ErrNotMirrored
	}
	seen, finding, err = m.checkCopy(ctx, did)
	if err != nil {
		return "", err
	}
	m.counts.audits.Add(1)
	if finding != "" {
		return finding, nil
	}
	finding = m.auditPack(ctx, &seen)
	return finding, m.update(did, func(w *worker, h *store.Head) error {
		if finding != "" && h.Change == seen.Change {
			m.counts.badPacks.Add(1)
			m.log.Warn("an audit found a fault", zap.String("did", did), zap.String("finding", finding))
			w.markNow(h)
		}
		if time.Since(h.Resolved) > m.cfg.AuditInterval/2 && !withheld(h) {
			w.request(h, needIdentity, routine)
		}
		return nil
	})
}

// checkCopy sets or clears a repo's Corrupt by what its records hash to. It returns the head that it checked.
func (m *Mirror) checkCopy(ctx context.Context, did string) (seen store.Head, finding string, err error) {
	var outline *star.Outline
	var damage error
	var losses int64
	// A fault may pass, or be mended by the store, so only a second one counts.
	for range 2 {
		losses = m.store.Damage().Count
		view, err := m.store.View(did)
		if err != nil {
			return seen, "", err
		}
		seen, damage = view.Head, nil
		if seen.Slot != 0 {
			outline, damage = recompute(ctx, view)
		}
		if err := cmp.Or(view.Close(), ctx.Err()); err != nil || seen.Slot == 0 {
			return seen, "", err
		}
		if damage == nil {
			break
		}
	}
	if damage != nil {
		finding = damage.Error()
	}
	return seen, finding, m.update(did, func(w *worker, h *store.Head) error {
		switch {
		case h.Slot != seen.Slot:
			return nil
		case damage != nil:
			return w.corrupt(h, damage)
		case losses != m.store.Damage().Count:
			return nil // it may have lost records since
		case h.Corrupt && seen.Corrupt:
			if err := w.whole(h); err != nil {
				return err
			}
		}
		return w.batch.SetOutline(h, &seen, outline)
	})
}

// recompute builds the root from the records alone. The stored outline is only a cache.
func recompute(ctx context.Context, view *store.View) (*star.Outline, error) {
	repo, err := view.Repo()
	if err != nil {
		return nil, err
	}
	if err := repo.Header.Commit.Verify(view.Head.Signer); err != nil {
		return nil, fmt.Errorf("the stored commit: %w", err)
	}
	repo.Source, repo.Outline, repo.Changed = stoppable{ctx, view}, nil, nil
	outline, err := repo.ComputeOutline()
	if err != nil {
		return nil, err
	}
	if root := outline.Root(); root != repo.Header.Root || root != view.Head.Root {
		return nil, fmt.Errorf("the stored records hash to %s, and not to the signed root", root)
	}
	return outline, nil
}

// auditPack checks that a repo has its own pack, and that a withdrawn one has none.
func (m *Mirror) auditPack(ctx context.Context, h *store.Head) (finding string) {
	standing := m.Standing(h)
	if m.cfg.Packs == nil || m.cfg.ArchiveInterval == 0 || standing.Waiting != "" {
		return ""
	}
	held, err := m.cfg.Packs.Commit(ctx, h.DID)
	missing, queued := errors.Is(err, fs.ErrNotExist), !h.Unarchived.IsZero()
	switch {
	case err != nil && !missing:
		m.log.Debug("cannot audit a pack", zap.String("did", h.DID), zap.Error(err))
	case queued && !h.ArchiveDue.After(time.Now()):
	case !standing.Served():
		if !missing {
			return "a withdrawn account still has a pack"
		}
	case missing:
		return "the pack is missing"
	case held == mst.CID{} || held != h.CommitCID() && !queued:
		return "the pack is damaged, or holds another commit"
	}
	return ""
}

// A stoppable ends a long scan with its context.
type stoppable struct {
	ctx context.Context
	star.Source
}

func (s stoppable) Scan(from, to []byte, visit func(path, record []byte) error) error {
	n := 0
	return s.Source.Scan(from, to, func(path, record []byte) error {
		if n++; n%4096 == 0 && s.ctx.Err() != nil {
			return s.ctx.Err()
		}
		return visit(path, record)
	})
}
