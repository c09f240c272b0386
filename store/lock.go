package store

import (
	"errors"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A lockingFS makes Pebble's lock one that readers can share without writing to the folder.
type lockingFS struct {
	vfs.FS
	shared bool
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

func (l lockingFS) Lock(path string) (io.Closer, error) {
	folder, err := l.OpenDir(l.PathDir(path))
	if err != nil {
		return nil, err
	}
	unlock, err := lockFolder(folder, l.shared)
	if err != nil {
		return nil, errors.Join(err, folder.Close())
	}
	release := closerFunc(func() error {
		unlock()
		return folder.Close()
	})
	var file io.Closer
	if l.shared {
		file, err = lockToRead(l.FS, path)
	} else {
		file, err = l.FS.Lock(path)
	}
	switch {
	case l.shared && errors.Is(err, fs.ErrNotExist): // a backup has none
		return release, nil
	case err != nil:
		return nil, errors.Join(err, release())
	}
	return closerFunc(func() error { return errors.Join(file.Close(), release()) }), nil
}
