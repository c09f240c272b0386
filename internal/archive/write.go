package archive

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"time"

	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// An action is what a queued repo needs.
type action int

const (
	write   action = iota
	remove         // it must not have a pack
	wait           // its pack stays as it is, as a repair may need it
	dismiss        // there is nothing to write, and a download will queue it again
)

// lateTicks is how long after its end a broken put is expected to take effect at most.
const lateTicks = 30

func (a *Archiver) judge(h *store.Head) action {
	if !a.share.Owns(h.DID) {
		return wait // for the hand-over
	}
	switch standing := a.mirror.Standing(h); {
	case !standing.Known || standing.Status != "":
		return remove
	case a.interval == 0 || h.Slot == 0:
		return dismiss
	case standing.Waiting != "":
		return wait
	}
	return write
}

// work does what a repo needs, if that is still the operation it was started for.
func (a *Archiver) work(ctx context.Context, did string, op operation, unsure bool) error {
	opened := time.Now()
	view, err := a.store.View(did)
	if err != nil {
		return fatal(err)
	}
	defer view.Close()
	h := &view.Head
	action := a.judge(h)
	if h.Unarchived.IsZero() || (action == remove) != (op == opDelete) {
		return nil
	}
	switch action {
	case remove:
		return a.remove(ctx, h, unsure)
	case wait:
		if a.mirror.Restoring() && a.share.Owns(did) {
			return a.postpone(h, a.ticks(5)) // the end of a replay queues no repo
		}
		return a.postpone(h, max(a.interval/4, a.tick))
	case dismiss:
		return fatal(a.mirror.Archived(h, opened, nil))
	}

	var outline *star.Outline
	if !a.alreadyHeld(ctx, h) {
		outline, err = a.put(ctx, view, PutOptions{})
	}
	switch {
	case isFatal(err):
		return err
	case errors.As(err, new(corruptError)):
		return fatal(a.mirror.ReportCorrupt(h, err))
	case err != nil && ctx.Err() != nil:
		return err
	case err != nil:
		a.report(opWrite, err)
		return errors.Join(err, a.postpone(h, min(max(a.interval/4, a.tick), a.ticks(30))))
	}
	a.report(opWrite, nil)
	if err := a.mirror.Archived(h, opened, outline); err != nil {
		return fatal(err)
	}
	// A withdrawal during the put has kept its place in the queue, but need not wait for its turn.
	now, err := a.store.Head(did)
	if err != nil || !now.Known || a.judge(&now) != remove {
		return fatal(err)
	}
	return a.remove(ctx, &now, unsure)
}

func (a *Archiver) postpone(h *store.Head, by time.Duration) error {
	return fatal(a.mirror.PostponeArchive(h, time.Now().Add(by)))
}

// remove deletes a pack. While a broken put may yet arrive, the repo stays queued to be deleted again.
func (a *Archiver) remove(ctx context.Context, h *store.Head, unsure bool) error {
	if h.OperatorStatus != "" {
		a.listsChanged.Store(true)
	}
	var err error
	if a.shared {
		err = a.local.remove(ctx, FileName(h.DID)) // from before there was a bucket
	}
	if err = errors.Join(err, a.dest.Delete(ctx, h.DID)); err != nil && ctx.Err() != nil {
		return err
	}
	if a.report(opDelete, err); err != nil {
		return err
	}
	a.metrics.deleted.Inc()
	if unsure {
		return a.postpone(h, a.ticks(lateTicks/5))
	}
	return fatal(a.mirror.Archived(h, time.Now(), nil))
}

// alreadyHeld spares a restored repo the rewriting of the pack that it came from.
// The confirmation of its status queues it, ahead of its time.
func (a *Archiver) alreadyHeld(ctx context.Context, h *store.Head) bool {
	if h.Restored.IsZero() || h.ArchivePriority == store.ArchiveWhenDue {
		return false
	}
	held, err := packs{a.dest}.Commit(ctx, h.DID)
	return err == nil && held == h.CommitCID()
}

// A corruptError says that the store's copy is damaged.
type corruptError struct{ error }

// put writes the pack of a view, with the unchanged chunks of the old one.
func (a *Archiver) put(ctx context.Context, view *store.View, opts PutOptions) (*star.Outline, error) {
	repo, err := view.Repo()
	if err != nil {
		return nil, corruptError{err}
	}
	source := &viewSource{ctx: ctx, view: view}
	repo.Source, opts.Signer = source, view.Head.Signer

	var old *star.Pack
	var oldFile watchedObject
	if repo.Outline != nil {
		// A pack that is missing or damaged is written anew.
		if o, err := a.dest.Open(ctx, view.Head.DID); err == nil {
			defer o.Close()
			oldFile.Object = o
			old, _ = star.OpenPack(&oldFile, o.Size())
		}
	}

	var outline *star.Outline
	var out packWriter
	err = a.dest.Put(ctx, view.Head.DID, opts, func(w io.Writer) (err error) {
		// Such a pack is less than one part of an upload, so a turn never waits for the network.
		if old == nil && view.Head.Bytes <= largeRepo {
			a.packTurns <- struct{}{}
			defer func() { <-a.packTurns }()
		}
		out = packWriter{ctx: ctx, w: w}
		outline, err = repo.WritePack(&out, old, a.options)
		switch {
		case err == nil || out.err != nil || ctx.Err() != nil:
			return err
		case source.err != nil && !store.IsDamage(source.err):
			return fatal(source.err)
		case errors.As(err, new(*fs.PathError)) && source.err == nil:
			return err // of the temporary file
		case old != nil && oldFile.err.Load() != nil && source.err == nil:
			return err // the old pack broke off in the middle of a copy
		}
		return corruptError{err}
	})
	if err != nil {
		return nil, err
	}
	a.metrics.written.Inc()
	a.metrics.writtenBytes.Add(float64(out.size))
	return outline, nil
}

// A viewSource ends a scan with its context, and keeps the store's errors apart from the visitor's.
type viewSource struct {
	ctx  context.Context
	view *store.View
	err  error
}

func (s *viewSource) Scan(from, to []byte, visit func(path, record []byte) error) error {
	var stopped error
	n := 0
	err := s.view.Scan(from, to, func(path, record []byte) error {
		if n++; n%256 == 0 && s.ctx.Err() != nil {
			stopped = s.ctx.Err()
		} else {
			stopped = visit(path, record)
		}
		return stopped
	})
	if err != nil && stopped == nil {
		s.err = err
	}
	return err
}

type packWriter struct {
	ctx  context.Context
	w    io.Writer
	size int64
	err  error
}

func (p *packWriter) Write(data []byte) (n int, err error) {
	if err = p.ctx.Err(); err == nil {
		n, err = p.w.Write(data)
	}
	if p.size += int64(n); err != nil {
		p.err = err
	}
	return n, err
}
