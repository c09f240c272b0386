package kept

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
	"slices"

	"github.com/starmirror/starmirror/internal/durable"
	"github.com/starmirror/starmirror/internal/objstore"
	"github.com/starmirror/starmirror/internal/packfile"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

var (
	// ErrNoRoom says that the limits do not allow the copy.
	ErrNoRoom = errors.New("no room for a kept copy")
	// ErrDamaged says that the records do not hash to their root.
	ErrDamaged = packfile.ErrDamaged
)

// Keep writes a view as the copy c, which [Describe] gave for its head, and returns once that is on the disk.
// A commit is kept once: a repeat starts its time again. A view without a copy has nothing to keep.
func (f *Folder) Keep(ctx context.Context, view *store.View, c Copy, opts star.Options) error {
	if view.Head.Slot == 0 {
		return nil
	}
	return f.add(ctx, c.DID, c.Name(), false, func(to io.Writer) error { return packfile.Write(ctx, to, view, opts) })
}

// Adopt takes over a copy from another folder, given its Name. Its time runs on.
func (f *Folder) Adopt(ctx context.Context, did, name string, pack io.Reader) error {
	return f.add(ctx, did, name, true, func(to io.Writer) error {
		_, err := io.Copy(to, pack)
		return err
	})
}

func (f *Folder) intact(ctx context.Context, name, did string) bool {
	owner, _ := packfile.Owner(ctx, f.files, name, true)
	return owner == did
}

func (f *Folder) add(ctx context.Context, did, name string, verify bool, write func(io.Writer) error) error {
	c, ok := ParseName(name)
	if !ok {
		return fmt.Errorf("%w: %q is no name for one", ErrDamaged, name)
	}
	c.DID, c.account, c.Size = did, packfile.Path(did), 1
	c.Path = f.files.Path(path.Join(c.account, name))

	var earlier Copy
	err := f.locked(func() error {
		i := slices.IndexFunc(f.accounts[c.account], func(o Copy) bool { return sameState(o, c) })
		if i >= 0 {
			earlier = f.accounts[c.account][i]
			c.Size = earlier.Size
		}
		// A full folder must cost no writing.
		_, fits := f.limits.makeRoom(f.accounts, c)
		if !fits {
			return ErrNoRoom
		}
		f.writing[&c] = true
		return nil
	})
	if err != nil {
		return err
	}
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.writing, &c)
	}()

	if earlier.Path != "" && f.intact(ctx, path.Join(c.account, earlier.Name()), did) {
		if !c.since().After(earlier.since()) {
			return nil
		}
		err := f.locked(func() error { return f.place(&c, earlier.Path) })
		if !errors.Is(err, fs.ErrNotExist) { // else it has just expired
			return err
		}
	}
	temp, out := path.Join(objstore.Unfinished, rand.Text()), cappedWriter{limit: f.limits.Bytes}
	defer os.Remove(f.files.Path(temp))
	err = f.files.Put(ctx, temp, objstore.PutOptions{}, func(to io.Writer) error {
		out.to = to
		return write(&out)
	})
	if err != nil {
		return err
	}
	if verify && !f.intact(ctx, temp, did) {
		return ErrDamaged
	}
	c.Size = out.size
	return f.locked(func() error { return f.place(&c, f.files.Path(temp)) })
}

// place gives a finished pack its name, and only then removes what it pushes out. It needs the lock.
func (f *Folder) place(c *Copy, from string) error {
	if !f.writing[c] {
		return nil
	}
	out, fits := f.limits.makeRoom(f.accounts, *c)
	if !fits {
		return ErrNoRoom
	}
	dir := filepath.Dir(c.Path)
	err := durable.MkdirAll(dir)
	if err == nil {
		err = os.Rename(from, c.Path)
	}
	if err != nil {
		return err
	}
	replaced := func(o Copy) bool { return o.Path == c.Path }
	f.accounts[c.account] = append(slices.DeleteFunc(f.accounts[c.account], replaced), *c)
	err = durable.SyncDir(dir)
	for _, o := range slices.DeleteFunc(out, replaced) {
		if err == nil {
			err = f.remove(o)
		}
	}
	return err
}

type cappedWriter struct {
	to          io.Writer
	size, limit int64
}

func (w *cappedWriter) Write(data []byte) (int, error) {
	w.size += int64(len(data))
	if w.size > w.limit {
		return 0, ErrNoRoom
	}
	return w.to.Write(data)
}
