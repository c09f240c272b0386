//go:build !unix

package store

import (
	"errors"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func lockFolder(files vfs.FS, dir string, _ bool) (io.Closer, error) { return files.OpenDir(dir) }

// lockToRead opens Pebble's lock, which a writer on Windows shares with nobody.
func lockToRead(files vfs.FS, path string) (io.Closer, error) {
	f, err := files.Open(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
		return nil, ErrInUse
	}
	return f, err
}
