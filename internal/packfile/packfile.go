// Package packfile names, opens and writes the files that hold one repo's pack, be they archives or kept copies.
package packfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/starmirror/starmirror/internal/objstore"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// ErrDamaged says that a repo's records cannot be read, or do not hash to their root.
var ErrDamaged = errors.New("the copy is damaged")

// Open opens a pack that has a commit. A damaged one gives nil and no error; an error means that reading failed.
func Open(o *objstore.Object) (*star.Pack, error) {
	pack, err := star.OpenPack(o, o.Size)
	if err != nil || pack.Header().Commit == nil {
		return nil, o.Err()
	}
	return pack, nil
}

// Owner returns the DID of a pack, after checking all of it if verify is set. It is "" if the pack is damaged or gone.
func Owner(ctx context.Context, files objstore.Store, name string, verify bool) (string, error) {
	o, err := files.Get(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	defer o.Close()
	pack, _ := Open(o)
	if pack == nil || verify && pack.Verify() != nil {
		return "", o.Err()
	}
	return pack.Header().Commit.DID, nil
}

// Write writes the pack of a view, and hashes every record for it. Its errors are those of WriteRepo.
func Write(ctx context.Context, to io.Writer, view *store.View, opts star.Options) error {
	repo, err := view.Repo()
	if errors.As(err, new(*fs.PathError)) && !store.IsDamage(err) {
		return err // which says nothing about the records
	} else if err != nil {
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	repo.Outline = nil
	_, err = (&Writer{To: to}).WriteRepo(ctx, repo, opts)
	return err
}

// A Writer writes one pack to To. It ends with its context.
type Writer struct {
	To io.Writer
	// Old is an earlier pack of the repo, if any, whose unchanged chunks are copied.
	Old *objstore.Object
	// Size is how many bytes were written.
	Size int64

	ctx    context.Context
	source star.Source
	// failed says that the store or To has failed, which says nothing about the records.
	failed atomic.Bool
}

// WriteRepo gives ErrDamaged only if the records are at fault.
func (w *Writer) WriteRepo(ctx context.Context, repo *star.Repo, opts star.Options) (*star.Outline, error) {
	var old *star.Pack
	if w.Old != nil {
		old, _ = Open(w.Old) // one that is damaged is written anew
	}
	w.ctx, w.source, repo.Source = ctx, repo.Source, w
	outline, err := repo.WritePack(w, old, opts)
	switch {
	case err == nil || w.failed.Load() || ctx.Err() != nil:
	case errors.As(err, new(*fs.PathError)) && !store.IsDamage(err): // of a temporary file
	case old != nil && w.Old.Err() != nil && !store.IsDamage(err): // the old pack broke off in the middle of a copy
	default:
		err = fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return outline, err
}

// Scan is for WriteRepo, and keeps the store's errors apart from the visitor's.
func (w *Writer) Scan(from, to []byte, visit func(path, record []byte) error) error {
	var stopped error
	err := w.source.Scan(from, to, func(path, record []byte) error {
		stopped = cmp.Or(visit(path, record), w.ctx.Err())
		return stopped
	})
	if err != nil && stopped == nil && !store.IsDamage(err) {
		w.failed.Store(true)
	}
	return err
}

func (w *Writer) Write(data []byte) (int, error) {
	n, err := w.To.Write(data)
	w.Size += int64(n)
	if err != nil {
		w.failed.Store(true)
	}
	return n, cmp.Or(err, w.ctx.Err())
}
