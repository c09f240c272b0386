package archive

import (
	"context"
	"errors"
	"io"
	"sync/atomic"

	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
)

// Packs returns a destination in the form that the mirror's audit and repairs read.
func Packs(d Destination) mirror.Packs { return packs{d} }

type packs struct{ dest Destination }

func (p packs) Open(ctx context.Context, did string) (io.ReadCloser, error) {
	body, _, err := p.dest.Fetch(ctx, did)
	return body, err
}

// Commit checks all of a pack, unless that would download more than its two ends.
func (p packs) Commit(ctx context.Context, did string) (mst.CID, error) {
	o, err := p.dest.Open(ctx, did)
	if err != nil {
		return mst.CID{}, err
	}
	defer o.Close()
	pack, err := readPack(o, func(pack *star.Pack) error {
		if _, local := o.(*file); local || o.Size() <= firstRead {
			return pack.Verify()
		}
		return nil
	})
	if pack == nil {
		return mst.CID{}, err
	}
	return pack.Header().Commit.CID(), nil
}

// readPack opens a pack that has a commit and passes a check. A damaged one
// gives nil and no error; an error means that reading failed.
func readPack(o Object, check func(*star.Pack) error) (*star.Pack, error) {
	source := &watchedObject{Object: o}
	pack, err := star.OpenPack(source, o.Size())
	if err == nil && pack.Header().Commit != nil && check(pack) == nil {
		return pack, nil
	}
	if failure := source.err.Load(); failure != nil {
		return nil, *failure
	}
	return nil, nil
}

// A watchedObject tells a failure to read from a fault in what was read.
type watchedObject struct {
	Object
	err atomic.Pointer[error]
}

func (w *watchedObject) ReadAt(p []byte, offset int64) (int, error) {
	n, err := w.Object.ReadAt(p, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		failure := err // so that err does not escape on every read
		w.err.Store(&failure)
	}
	return n, err
}

// A watchedReader is a watchedObject for a stream.
type watchedReader struct {
	io.Reader
	err error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && err != io.EOF {
		w.err = err
	}
	return n, err
}
