//go:build unix

package store

import (
	"errors"
	"io"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

type lockedFolder struct{ vfs.File }

// Close unlocks first, as a child process that is starting may share the descriptor.
func (f lockedFolder) Close() error {
	_ = syscall.Flock(int(f.Fd()), syscall.LOCK_UN)
	return f.File.Close()
}

// lockFolder locks a folder, for one writer or any number of readers.
// Where the file system has no such locks, Pebble's own still keeps two writers apart.
func lockFolder(files vfs.FS, dir string, shared bool) (io.Closer, error) {
	folder, err := files.OpenDir(dir)
	if err != nil {
		return nil, err
	}
	how := syscall.LOCK_EX
	if shared {
		how = syscall.LOCK_SH
	}
	if err := syscall.Flock(int(folder.Fd()), how|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, errors.Join(ErrInUse, folder.Close())
	}
	return lockedFolder{folder}, nil
}

// lockToRead takes a reader's share of Pebble's lock, which is all that a daemon of format 1 holds.
func lockToRead(files vfs.FS, path string) (io.Closer, error) {
	f, err := files.Open(path)
	if err != nil {
		return nil, err
	}
	err = syscall.FcntlFlock(f.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_RDLCK})
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES) {
		return nil, errors.Join(ErrInUse, f.Close())
	}
	return f, nil
}
