package archive

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"sync"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/durable"
)

// unfinishedDir has the files that are being written. With a folder of their
// own, those that a crash left are found without a walk over millions of packs.
const unfinishedDir = ".tmp"

// A folder keeps files on a local file system.
type folder struct {
	root string
	// conditional is held alone from the check of a put's condition to its rename.
	conditional sync.RWMutex
}

func (f *folder) path(name string) string { return filepath.Join(f.root, filepath.FromSlash(name)) }

func (f *folder) exists() bool {
	_, err := os.Stat(f.root)
	return !errors.Is(err, fs.ErrNotExist)
}

// clean removes what a crash left. No put may be under way.
func (f *folder) clean() error { return os.RemoveAll(f.path(unfinishedDir)) }

// inDir runs create, and once more if it first has to make the folder of path.
func inDir(path string, create func() error) error {
	if err := create(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := durable.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	return create()
}

func (f *folder) put(ctx context.Context, name string, opts PutOptions, write func(io.Writer) error) error {
	temp, final := f.path(unfinishedDir+"/"+rand.Text()), f.path(name)
	var out *os.File
	err := inDir(temp, func() (err error) {
		out, err = os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		return err
	})
	if err != nil {
		return err
	}
	if err = write(out); err == nil {
		err = out.Sync()
	}
	if err = errors.Join(err, out.Close()); err == nil {
		err = ctx.Err()
	}
	if err == nil {
		err = f.rename(temp, final, opts)
	}
	if err != nil {
		os.Remove(temp)
		return err
	}
	return durable.SyncDir(filepath.Dir(final))
}

func (f *folder) rename(temp, final string, opts PutOptions) error {
	if opts.IfAbsent || opts.IfMatch != "" {
		f.conditional.Lock()
		defer f.conditional.Unlock()
		have := ""
		if info, err := os.Stat(final); err == nil {
			have = etagOf(info)
		}
		if have != opts.IfMatch {
			return ErrChanged
		}
	} else {
		f.conditional.RLock()
		defer f.conditional.RUnlock()
	}
	// The kernel's clock for files ticks in milliseconds, which could give two versions one ETag.
	_ = os.Chtimes(temp, time.Time{}, time.Now())
	return inDir(final, func() error { return os.Rename(temp, final) })
}

func (f *folder) remove(_ context.Context, name string) error { return durable.Remove(f.path(name)) }

type file struct {
	*os.File
	info fs.FileInfo
}

func (f *file) Size() int64  { return f.info.Size() }
func (f *file) ETag() string { return etagOf(f.info) }

func etagOf(info fs.FileInfo) string {
	return fmt.Sprintf(`"%x-%x"`, info.ModTime().UnixNano(), info.Size())
}

func (f *folder) open(_ context.Context, name string) (Object, error) {
	in, err := os.Open(f.path(name))
	if err != nil {
		return nil, err
	}
	info, err := in.Stat()
	if err != nil {
		in.Close()
		return nil, err
	}
	return &file{in, info}, nil
}

func (f *folder) fetch(_ context.Context, name string) (io.ReadCloser, commit.Key, error) {
	in, err := os.Open(f.path(name))
	if err != nil {
		return nil, commit.Key{}, err
	}
	return in, commit.Key{}, nil
}

func (f *folder) list(ctx context.Context, dir string, visit func(string, time.Time) error) error {
	entries, err := os.ReadDir(f.path(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			break
		}
		if name := path.Join(dir, entry.Name()); entry.IsDir() {
			err = f.list(ctx, name, visit)
		} else if info, gone := entry.Info(); gone == nil {
			err = visit(name, info.ModTime())
		}
	}
	return err
}
