package kept

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/starmirror/starmirror/internal/didname"
	"github.com/starmirror/starmirror/internal/durable"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

var (
	// ErrNoRoom says that the limits do not allow the copy.
	ErrNoRoom = errors.New("no room for a kept copy")
	// ErrDamaged says that the records do not hash to their root.
	ErrDamaged = errors.New("the copy is damaged")
)

// Keep writes a view as a pack, which is on the disk when Keep returns nil. A commit is
// kept once: a repeat starts its time again. A view without a copy has nothing to keep.
func (f *Folder) Keep(ctx context.Context, view *store.View, reason Reason, opts star.Options) error {
	return f.KeepAs(ctx, view, Describe(&view.Head, reason), opts)
}

// KeepAs is Keep for a copy that [Describe] gave for the view's head.
func (f *Folder) KeepAs(ctx context.Context, view *store.View, c Copy, opts star.Options) error {
	if view.Head.Slot == 0 {
		return nil
	}
	return f.add(ctx, c.DID, c.Name(), func(out *packFile) error {
		repo, err := view.Repo()
		if err == nil {
			repo.Outline = nil // so that every record is hashed
			_, err = repo.WritePack(out, nil, opts)
		}
		// The store's other failures, and those of a file, say nothing about the records.
		if err == nil || out.err != nil || errors.As(err, new(*fs.PathError)) && !store.IsDamage(err) {
			return err
		}
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	})
}

// Adopt takes over a copy from another folder, given its Name. Its time runs on.
func (f *Folder) Adopt(ctx context.Context, did, name string, pack io.Reader) error {
	return f.add(ctx, did, name, func(out *packFile) error {
		_, err := io.Copy(out, pack)
		if err == nil && !intact(out.file.Name(), did) {
			return ErrDamaged
		}
		return err
	})
}

func intact(path, did string) bool {
	owner, err := readPack(path, (*star.Pack).Verify)
	return err == nil && owner == did
}

func (f *Folder) add(ctx context.Context, did, name string, write func(*packFile) error) error {
	c, ok := ParseName(name)
	if !ok {
		return fmt.Errorf("%w: %q is no name for one", ErrDamaged, name)
	}
	account := didname.Path(did)
	c.DID, c.Path, c.Size = did, filepath.Join(f.dir, account, name), 1

	var earlier Copy
	err := f.locked(func() error {
		i := slices.IndexFunc(f.accounts[account], func(o Copy) bool { return sameState(o, c) })
		if i >= 0 {
			earlier = f.accounts[account][i]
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

	if earlier.Path != "" && intact(earlier.Path, did) {
		if !c.since().After(earlier.since()) {
			return nil
		}
		err := f.locked(func() error { return f.place(&c, earlier.Path) })
		if !errors.Is(err, fs.ErrNotExist) { // else it has just expired
			return err
		}
	}
	temp := filepath.Join(f.dir, unfinishedDir, rand.Text())
	defer os.Remove(temp)
	c.Size, err = writeFile(ctx, temp, f.limits.Bytes, write)
	if err != nil {
		return err
	}
	return f.locked(func() error { return f.place(&c, temp) })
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
	account, replaced := accountOf(*c), func(o Copy) bool { return o.Path == c.Path }
	f.accounts[account] = append(slices.DeleteFunc(f.accounts[account], replaced), *c)
	err = durable.SyncDir(dir)
	for _, o := range slices.DeleteFunc(out, replaced) {
		if err == nil {
			err = f.remove(o)
		}
	}
	return err
}

func writeFile(ctx context.Context, path string, limit int64, write func(*packFile) error) (size int64, err error) {
	err = durable.MkdirAll(filepath.Dir(path))
	if err != nil {
		return 0, err
	}
	file, err := os.Create(path)
	if err != nil {
		return 0, err
	}
	out := packFile{ctx: ctx, file: file, limit: limit}
	err = write(&out)
	if err == nil {
		err = file.Sync()
	}
	return out.size, errors.Join(err, file.Close())
}

// A packFile ends with its context or at its limit, and remembers its own failure.
type packFile struct {
	ctx         context.Context
	file        *os.File
	size, limit int64
	err         error
}

func (p *packFile) Write(data []byte) (n int, err error) {
	switch {
	case p.ctx.Err() != nil:
		p.err = p.ctx.Err()
	case p.size+int64(len(data)) > p.limit:
		p.err = ErrNoRoom
	default:
		n, p.err = p.file.Write(data)
	}
	p.size += int64(n)
	return n, p.err
}
