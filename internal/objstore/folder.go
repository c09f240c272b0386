package objstore

import (
	"cmp"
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

	"github.com/starmirror/starmirror/internal/durable"
)

// Unfinished has the files that are being written. With a folder of their
// own, those that a crash left are found without a walk over millions of packs.
const Unfinished = ".tmp"

// A Folder is a Store on a local file system. The first put makes its root.
type Folder struct {
	Root string
	// renaming is held from the check of a put's condition to its rename.
	renaming sync.Mutex
}

// Path returns where a file is on the disk.
func (f *Folder) Path(name string) string { return filepath.Join(f.Root, filepath.FromSlash(name)) }

// Clean removes what a crash left. No put may be under way.
func (f *Folder) Clean() error { return os.RemoveAll(f.Path(Unfinished)) }

// Put returns once the file would survive a power loss.
func (f *Folder) Put(ctx context.Context, name string, opts PutOptions, write func(io.Writer) error) error {
	temp := f.Path(Unfinished + "/" + rand.Text())
	if err := durable.MkdirAll(filepath.Dir(temp)); err != nil {
		return err
	}
	out, err := os.Create(temp)
	if err != nil {
		return err
	}
	defer os.Remove(temp)
	err = write(out)
	if err == nil {
		err = out.Sync()
	}
	if err := cmp.Or(err, out.Close(), ctx.Err()); err != nil {
		return err
	}
	if err := f.rename(temp, f.Path(name), opts); err != nil {
		return err
	}
	return durable.SyncDir(filepath.Dir(f.Path(name)))
}

func (f *Folder) rename(temp, final string, opts PutOptions) error {
	if err := durable.MkdirAll(filepath.Dir(final)); err != nil {
		return err
	}
	// The kernel's clock for files ticks in milliseconds, which could give two versions one ETag.
	_ = os.Chtimes(temp, time.Time{}, time.Now())
	f.renaming.Lock()
	defer f.renaming.Unlock()
	if opts.IfAbsent || opts.IfMatch != "" {
		info, err := os.Stat(final)
		if (err != nil) != opts.IfAbsent || err == nil && etagOf(info) != opts.IfMatch {
			return ErrChanged
		}
	}
	return os.Rename(temp, final)
}

func etagOf(info fs.FileInfo) string {
	return fmt.Sprintf(`"%x-%x"`, info.ModTime().UnixNano(), info.Size())
}

// Delete returns once a power loss cannot bring the file back.
func (f *Folder) Delete(_ context.Context, name string) error { return durable.Remove(f.Path(name)) }

// Get implements [Store].
func (f *Folder) Get(_ context.Context, name string) (*Object, error) {
	in, err := os.Open(f.Path(name))
	if err != nil {
		return nil, err
	}
	info, err := in.Stat()
	if err != nil {
		return nil, errors.Join(err, in.Close())
	}
	return &Object{Closer: in, Source: in, Size: info.Size(), ETag: etagOf(info), Local: true}, nil
}

// List takes a missing folder for an empty one.
func (f *Folder) List(ctx context.Context, dir string, visit func(Entry) error) error {
	entries, err := os.ReadDir(f.Path(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for i := 0; i < len(entries) && cmp.Or(err, ctx.Err()) == nil; i++ {
		name := path.Join(dir, entries[i].Name())
		if entries[i].IsDir() {
			err = f.List(ctx, name, visit)
		} else if info, gone := entries[i].Info(); gone == nil {
			err = visit(Entry{name, info.Size(), info.ModTime()})
		}
	}
	return cmp.Or(err, ctx.Err())
}
