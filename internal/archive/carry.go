package archive

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/didname"
	"github.com/starmirror/starmirror/internal/kept"
	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// Hidden and kept copies pass from one owner to the next through a folder of the bucket, laid out as
// that of package kept. No pack's name is as deep, so no listing of any version takes one for an archive.
const (
	handoverDir = "handover"
	// hiddenMark starts the name of what was the repo's own copy.
	hiddenMark = "hidden-"
)

func handoverName(did, name string) string { return path.Join(handoverDir, didname.Path(did), name) }

// hidden reports whether the store has a copy that may not have a pack.
func (a *Archiver) hidden(h *store.Head) bool {
	return h.Slot != 0 && (h.Status() != "" || h.Unconfirmed || h.WasGone) && (a.settings.All || h.Followed())
}

// asKept describes a hidden copy as a kept one, which does not outlast its account.
func (a *Archiver) asKept(h *store.Head) kept.Copy {
	c, eraseAt := kept.Describe(h, kept.Handover), a.mirror.EraseAt(h)
	if !eraseAt.IsZero() {
		c.Early = max(0, a.settings.EraseMissingAfter-eraseAt.Sub(c.Time))
	}
	return c
}

// putHidden puts a repo's copy in the bucket as a hidden one, if its head passes a test.
func (a *Archiver) putHidden(ctx context.Context, did string, wanted func(*store.Head) bool) error {
	view, err := a.store.View(did)
	if err != nil {
		return fatal(err)
	}
	defer view.Close()
	h := &view.Head
	if !wanted(h) {
		return nil
	}
	repo, err := view.Repo()
	if err != nil {
		return err
	}
	repo.Source = &viewSource{ctx: ctx, view: view}
	return a.dest.raw().put(ctx, handoverName(did, hiddenMark+a.asKept(h).Name()), PutOptions{Signer: h.Signer}, func(w io.Writer) error {
		_, err := repo.WritePack(w, nil, a.options)
		return err
	})
}

// putUnwritten is putLast for a repo whose new owner is running. If there is no pack, the account has
// been withdrawn or cannot be downloaded, and this may be the only copy.
func (a *Archiver) putUnwritten(ctx context.Context, did string) error {
	o, err := a.dest.Open(ctx, did)
	if err == nil {
		return o.Close()
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return a.putHidden(ctx, did, func(h *store.Head) bool {
		return h.Slot != 0 && !a.hidden(h) && (a.settings.All || h.Followed())
	})
}

// putKept puts an account's kept copies in the bucket.
func (a *Archiver) putKept(ctx context.Context, did string) error {
	copies, err := kept.List(filepath.Join(a.settings.Data, "kept"), did)
	for _, c := range copies {
		failure := a.dest.raw().put(ctx, handoverName(did, c.Name()), PutOptions{}, func(w io.Writer) error {
			in, err := os.Open(c.Path)
			if err != nil {
				return err
			}
			defer in.Close()
			_, err = io.Copy(w, in)
			return err
		})
		if !errors.Is(failure, fs.ErrNotExist) { // else it has just expired
			err = errors.Join(err, failure)
		}
	}
	return err
}

// keptDIDs returns the accounts that have kept copies. If they cannot be read, they stay where they are.
func (a *Archiver) keptDIDs() []string {
	dids, err := a.mirror.KeptDIDs()
	if err != nil {
		a.log.Error("cannot read the kept copies", zap.Error(err))
	}
	return dids
}

// handOverKept moves the kept copies of the lost DIDs to the bucket.
func (a *Archiver) handOverKept(ctx context.Context) error {
	for _, did := range a.keptDIDs() {
		if a.share.Owns(did) {
			continue
		}
		failure, err := a.insist(ctx, opHandOver, func() error { return a.putKept(ctx, did) })
		if err != nil {
			return err
		}
		if failure == nil {
			failure = a.mirror.ForgetKept(did)
		}
		if failure != nil {
			a.log.Warn("cannot hand over kept copies; they stay here for their time", zap.String("did", did), zap.Error(failure))
		}
	}
	return nil
}

// keepHidden makes a kept copy of a hidden one that no new owner gets. It returns false if the store must go on holding it.
func (a *Archiver) keepHidden(ctx context.Context, did string) (bool, error) {
	view, err := a.store.View(did)
	if err != nil {
		return false, fatal(err)
	}
	defer view.Close()
	if !a.hidden(&view.Head) {
		return true, nil
	}
	c := a.asKept(&view.Head)
	if c.Expired(a.settings.EraseMissingAfter) {
		return true, nil
	}
	err = a.mirror.KeepHidden(ctx, view, c.Early)
	if err != nil && ctx.Err() == nil {
		a.log.Warn("cannot keep the hidden copy of another shard's repo", zap.String("did", did), zap.Error(err))
	}
	return err == nil || errors.Is(err, kept.ErrDamaged), ctx.Err()
}

// leaveCopies puts all hidden and kept copies in the bucket, for a shard that may be stopping for good.
// If it starts again, it collects them itself. It returns false if there are none, or if the bucket fails.
func (a *Archiver) leaveCopies(ctx context.Context) (left bool) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	var g errgroup.Group
	g.SetLimit(parallelSmall / 2)
	err := a.each(ctx, store.Withdrawn, shard.Share{Count: 1}, func(h *store.Head) error {
		if a.hidden(h) {
			left = true
			g.Go(func() error { return a.putHidden(ctx, h.DID, a.hidden) })
		}
		return nil
	})
	for _, did := range a.keptDIDs() {
		left = true
		g.Go(func() error { return a.putKept(ctx, did) })
	}
	err = errors.Join(err, g.Wait())
	if err != nil {
		a.log.Warn("cannot put every hidden and kept copy in the bucket; if this shard is going away, keep its data folder", zap.Error(err))
	}
	return left && err == nil
}

// collect takes over the hidden and kept copies that the bucket has for this share, and removes them from it.
func (a *Archiver) collect(ctx context.Context) error {
	g, collecting := errgroup.WithContext(ctx)
	g.SetLimit(max(a.settings.DownloadWorkers, 1))
	err := a.dest.raw().list(collecting, handoverDir, func(name string, _ time.Time) (err error) {
		account := strings.TrimPrefix(path.Dir(name), handoverDir+"/")
		did := didname.DID(account)
		if didname.IsHashed(account) {
			did, err = didIn(collecting, a.dest.raw(), name)
		}
		if did == "" || didname.Path(did) != account || !a.share.Owns(did) {
			return err
		}
		g.Go(func() error {
			failure, err := a.insist(collecting, opHandOver, func() error { return a.collectOne(collecting, did, name) })
			if failure != nil && err == nil {
				a.log.Warn("cannot take over a copy; it stays in the bucket", zap.String("did", did), zap.Error(failure))
			}
			return err
		})
		return collecting.Err()
	})
	failure := g.Wait()
	if failure != nil {
		return failure
	}
	return err
}

func (a *Archiver) collectOne(ctx context.Context, did, name string) error {
	base, hidden := strings.CutPrefix(path.Base(name), hiddenMark)
	c, ok := kept.ParseName(base)
	if !ok {
		return nil
	}
	h, err := a.store.Head(did)
	if err != nil {
		return fatal(err)
	}
	if hidden && h.Slot == 0 {
		err = a.restoreHidden(ctx, did, name)
		if err != nil {
			return err
		}
		h, err = a.store.Head(did)
	}
	if err != nil {
		return fatal(err)
	}
	// A hidden copy that has not become the repo's own is kept, as one that was displaced.
	if (!hidden || !c.Succeeded(&h)) && !c.Expired(a.settings.EraseMissingAfter) {
		err = a.inheritKept(ctx, did, name, base)
	}
	switch {
	case errors.Is(err, kept.ErrNoRoom):
		a.log.Warn("no room for a kept copy; it stays in the bucket for its time", zap.String("did", did))
		return nil
	case errors.Is(err, kept.ErrDamaged):
		a.log.Warn("dropping a damaged copy that was handed over", zap.String("did", did), zap.Error(err))
	case err != nil:
		return err
	}
	return a.dest.raw().remove(ctx, name)
}

func (a *Archiver) restoreHidden(ctx context.Context, did, name string) error {
	body, signer, err := a.dest.raw().fetch(ctx, name)
	if err != nil {
		return unlessGone(err)
	}
	defer body.Close()
	source := &watchedReader{Reader: body}
	_, err = a.mirror.RestoreHidden(ctx, did, signer, source)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, mirror.ErrBadPack):
		return source.err
	case err != nil:
		return fatal(err)
	}
	return fatal(a.store.Sync()) // the bucket's copy goes next
}

func (a *Archiver) inheritKept(ctx context.Context, did, name, base string) error {
	body, _, err := a.dest.raw().fetch(ctx, name)
	if err != nil {
		return unlessGone(err)
	}
	defer body.Close()
	return a.mirror.InheritKept(ctx, did, base, body)
}

func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// didIn reads the DID from a pack. It returns "" if the pack is damaged or gone.
func didIn(ctx context.Context, from files, name string) (string, error) {
	o, err := from.open(ctx, name)
	if err != nil {
		return "", unlessGone(err)
	}
	defer o.Close()
	pack, err := readPack(o, func(*star.Pack) error { return nil })
	if pack == nil {
		return "", err
	}
	return pack.Header().Commit.DID, nil
}
