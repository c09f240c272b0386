package kept

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/starmirror/starmirror/internal/didname"
	"github.com/starmirror/starmirror/internal/durable"
)

// unfinishedDir has the files that are being written.
const unfinishedDir = ".tmp"

// A Folder is the one writer of a folder of kept copies. It is safe for concurrent use.
type Folder struct {
	dir    string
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
	return &Folder{dir: filepath.Clean(dir), limits: limits.withDefaults(), writing: map[*Copy]bool{}}
}

// locked runs work with the lock held and the folder read.
func (f *Folder) locked(work func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.accounts != nil {
		return work()
	}
	accounts := map[string][]Copy{}
	err := eachAccount(f.dir, func(account string) (err error) {
		accounts[account], err = readAccount(f.dir, account, didname.DID(account))
		return err
	})
	if err != nil {
		return err
	}
	_ = os.RemoveAll(filepath.Join(f.dir, unfinishedDir)) // what a crash left; the next start tries again
	f.accounts = accounts
	return work()
}

// all returns every copy.
func (f *Folder) all() (all []Copy, err error) {
	err = f.locked(func() error {
		for _, copies := range f.accounts {
			all = append(all, copies...)
		}
		return nil
	})
	return all, err
}

func accountOf(c Copy) string {
	dir := filepath.Dir(c.Path)
	return filepath.Base(filepath.Dir(dir)) + "/" + filepath.Base(dir)
}

// remove needs the lock.
func (f *Folder) remove(c Copy) error {
	err := durable.Remove(c.Path)
	if err != nil {
		return err
	}
	account := accountOf(c)
	f.accounts[account] = slices.DeleteFunc(f.accounts[account], func(o Copy) bool { return o.Path == c.Path })
	if len(f.accounts[account]) == 0 {
		delete(f.accounts, account)
		_ = os.Remove(filepath.Dir(c.Path)) // it stays if the operator has put something there
	}
	return nil
}

// Erase removes an account's copies, also one that is being written, and returns how many it had.
func (f *Folder) Erase(did string) (erased int, err error) {
	err = f.locked(func() error {
		maps.DeleteFunc(f.writing, func(c *Copy, _ bool) bool { return c.DID == did })
		for _, c := range slices.Clone(f.accounts[didname.Path(did)]) {
			err := f.remove(c)
			if err != nil {
				return err
			}
			erased++
		}
		return nil
	})
	return erased, err
}

// Expire removes the copies that were kept before a time, and returns them.
// One that cannot be removed does not save the others.
func (f *Folder) Expire(before time.Time) (erased []Copy, err error) {
	all, err := f.all()
	for _, c := range all {
		if !c.since().Before(before) {
			continue
		}
		failure := f.locked(func() error {
			if !slices.Contains(f.accounts[accountOf(c)], c) {
				return errOvertaken
			}
			return f.remove(c)
		})
		if failure == nil {
			erased = append(erased, c)
		} else if !errors.Is(failure, errOvertaken) {
			err = failure
		}
	}
	return erased, err
}

var errOvertaken = errors.New("the copy has been renewed or erased meanwhile")

// DIDs returns the accounts that have copies, in order.
func (f *Folder) DIDs() ([]string, error) {
	all, err := f.all()
	var dids []string
	for _, c := range all {
		if c.DID != "" {
			dids = append(dids, c.DID)
		}
	}
	slices.Sort(dids)
	return slices.Compact(dids), err
}

// Oldest returns the time after which Expire first finds a copy. It is zero if there
// is none, or if the folder cannot be read, which Expire reports.
func (f *Folder) Oldest() (oldest time.Time) {
	all, _ := f.all()
	for _, c := range all {
		if oldest.IsZero() || c.since().Before(oldest) {
			oldest = c.since()
		}
	}
	return oldest
}

// Usage returns the number of copies and their size, or zeros if the folder cannot be read.
func (f *Folder) Usage() (copies, bytes int64) {
	all, _ := f.all()
	for _, c := range all {
		bytes += c.Size
	}
	return int64(len(all)), bytes
}
