package kept

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/starmirror/starmirror/internal/clock"
	"github.com/starmirror/starmirror/internal/durable"
	"github.com/starmirror/starmirror/internal/objstore"
	"github.com/starmirror/starmirror/internal/packfile"
)

// A Folder is the one writer of a folder of kept copies. It is safe for concurrent use.
type Folder struct {
	files  *objstore.Folder
	limits Limits

	// mu guards the rest, and the names in the folder. It is never held while a pack is read or written.
	mu sync.Mutex
	// accounts has the copies by their folder. It is nil until the first use.
	accounts map[string][]Copy
	// writing has the copies under way. Erase takes them out, and then they are dropped.
	writing map[*Copy]bool
}

// Open touches nothing. The folder is read at its first use, and made when a copy is first kept.
func Open(dir string, limits Limits) *Folder {
	return &Folder{files: &objstore.Folder{Root: dir}, limits: limits.withDefaults(), writing: map[*Copy]bool{}}
}

// locked runs work with the lock held and the folder read.
func (f *Folder) locked(work func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.accounts != nil {
		return work()
	}
	all, err := list(f.files, "")
	if err != nil {
		return err
	}
	_ = f.files.Clean() // the next start tries again
	f.accounts = map[string][]Copy{}
	for _, c := range all {
		f.accounts[c.account] = append(f.accounts[c.account], c)
	}
	return work()
}

// remove needs the lock.
func (f *Folder) remove(c Copy) error {
	if err := durable.Remove(c.Path); err != nil {
		return err
	}
	f.accounts[c.account] = slices.DeleteFunc(f.accounts[c.account], func(o Copy) bool { return o.Path == c.Path })
	if len(f.accounts[c.account]) == 0 {
		delete(f.accounts, c.account)
		_ = os.Remove(filepath.Dir(c.Path)) // it stays if the operator has put something there
	}
	return nil
}

// Erase removes an account's copies, also one that is being written, and returns how many it had.
func (f *Folder) Erase(did string) (erased int, err error) {
	err = f.locked(func() error {
		maps.DeleteFunc(f.writing, func(c *Copy, _ bool) bool { return c.DID == did })
		for _, c := range slices.Clone(f.accounts[packfile.Path(did)]) {
			if err := f.remove(c); err != nil {
				return err
			}
			erased++
		}
		return nil
	})
	return erased, err
}

// Expire removes the copies that were kept before a time, and returns them. One that cannot be removed
// does not save the others. oldest is the time after which it will next find a copy, or zero.
func (f *Folder) Expire(before time.Time) (erased []Copy, oldest time.Time, err error) {
	var due []Copy
	err = f.each(func(c Copy) {
		if c.since().Before(before) {
			due = append(due, c)
		} else {
			oldest = clock.Earlier(cmp.Or(oldest, c.since()), c.since())
		}
	})
	for _, c := range due {
		f.mu.Lock()
		if slices.Contains(f.accounts[c.account], c) { // else it has been renewed or erased meanwhile
			failure := f.remove(c)
			if failure == nil {
				erased = append(erased, c)
			}
			err = cmp.Or(failure, err)
		}
		f.mu.Unlock()
	}
	return erased, oldest, err
}

// DIDs returns the accounts that have copies, in order.
func (f *Folder) DIDs() ([]string, error) {
	dids := map[string]bool{}
	err := f.each(func(c Copy) { dids[c.DID] = true })
	delete(dids, "")
	return slices.Sorted(maps.Keys(dids)), err
}

func (f *Folder) each(visit func(Copy)) error {
	return f.locked(func() error {
		for _, copies := range f.accounts {
			for _, c := range copies {
				visit(c)
			}
		}
		return nil
	})
}
