package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/simnet"
)

// A heldCopy is a state of a repo that the operator got from the daemon.
type heldCopy struct {
	commit, rev, root string
	records           int
	// at is when the state was seen, or for a kept copy, when it was displaced.
	at time.Time
}

var errUnsigned = errors.New("the export is not a state that the account signed")

// export reads the copy in the store or, given a rev or a time, a kept one.
func (s *site) export(a *simnet.Account, at string) (heldCopy, error) {
	asked := time.Now().Truncate(time.Microsecond)
	car, err := s.admin(http.MethodGet, "/api/repo/export?id="+id(a)+"&at="+url.QueryEscape(at))
	if err != nil {
		return heldCopy{}, fmt.Errorf("cannot export: %w", err)
	}
	e, err := simnet.ReadCAR(bytes.NewReader(car))
	if err != nil || e.DID != a.DID() || !a.Signed(e.Commit) {
		return heldCopy{}, errors.Join(errUnsigned, err)
	}
	return heldCopy{e.Commit, e.Rev, e.Root, len(e.Records), asked}, nil
}

// kept exports each kept copy that the daemon lists. With an error, it still returns the others.
func (s *site) kept(a *simnet.Account) (copies []heldCopy, failures error) {
	type version struct {
		Source string
		Time   time.Time
	}
	listed, err := adminJSON[struct{ Versions []version }](s, "/api/repo/versions?id="+id(a))
	for _, v := range listed.Versions {
		if v.Source != "kept" {
			continue
		}
		c, err := s.export(a, v.Time.Format(time.RFC3339Nano))
		if err == nil {
			c.at = v.Time
			copies = append(copies, c)
		}
		failures = errors.Join(failures, err)
	}
	return copies, errors.Join(err, failures)
}

// files lists the files below a folder of the data folder whose paths have a text.
func (s *site) files(folder, text string) (paths []string) {
	_ = filepath.WalkDir(filepath.Join(s.settings.Data, folder), func(path string, entry os.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && strings.Contains(strings.TrimPrefix(path, s.settings.Data), text) {
			paths = append(paths, path)
		}
		return nil // a file may go meanwhile
	})
	return paths
}

func (s *site) keptFiles(a *simnet.Account) []string {
	return s.files("kept", strings.TrimSuffix(archive.FileName(a.DID()), ".star-lite.zst"))
}

// A witness checks that nothing from outside makes the last verified copy of one account unobtainable
// for the operator. It remembers the states that it has seen the daemon hold.
type witness struct {
	served bool
	seen   []heldCopy
	// latestRev has the latest rev under which the account has signed each root.
	latestRev map[string]string
	// These are set once the test itself has damaged a file that may have had a copy.
	storeDamaged, keptDamaged bool
}

func newWitness() *witness { return &witness{latestRev: map[string]string{}} }

// check demands that a repo which was once served can be exported, and that no state which was seen is lost.
func (w *witness) check(s *site, a *simnet.Account) error {
	truth := a.State()
	w.latestRev[truth.Root] = max(w.latestRev[truth.Root], truth.Rev)
	if !w.served {
		r, err := s.getRepo(a)
		if w.served = err == nil && r.refusal == ""; !w.served {
			return err
		}
	}
	// A state is kept before it is displaced, so in this order none can slip between the two requests.
	current, err := s.export(a, "")
	if w.storeDamaged && !errors.Is(err, errUnsigned) {
		return nil
	}
	if err != nil {
		return err
	}
	if len(w.seen) == 0 || w.seen[len(w.seen)-1].commit != current.commit {
		w.seen = append(w.seen, current)
	}
	if w.loss(current, nil) == nil {
		return nil
	}
	kept, err := s.kept(a)
	if w.keptDamaged && !errors.Is(err, errUnsigned) {
		return nil
	}
	return errors.Join(err, w.loss(current, kept))
}

// loss returns an error for a state that was seen, and that neither the current copy nor a kept one stands in for.
// The records of a newer state may stand in, because the daemon can move on between two looks.
func (w *witness) loss(current heldCopy, kept []heldCopy) error {
	for _, old := range w.seen {
		follows := func(c heldCopy) bool {
			return c.root == old.root || max(c.rev, w.latestRev[c.root]) > old.rev && !c.at.Before(old.at)
		}
		hasHalf := func(c heldCopy) bool { return 2*c.records >= old.records }
		switch copies := append(slices.Clip(kept), current); {
		case old.records > 0 && !slices.ContainsFunc(copies, follows):
			return fmt.Errorf("a rollback or a fork has lost %+v: the copies are %+v", old, copies)
		case !slices.ContainsFunc(copies, hasHalf):
			return fmt.Errorf("a mass deletion has lost %+v: the copies are %+v", old, copies)
		}
	}
	return nil
}

func TestTheWitnessNoticesEachKindOfLoss(t *testing.T) {
	t.Parallel()
	s := newSite(t, simnet.Config{})
	s.settings.All, s.settings.EraseDeletedAfter, s.settings.EraseMissingAfter = true, 0, 0
	losses := []struct {
		want string
		do   func(*simnet.Account)
	}{
		{"cannot export", func(a *simnet.Account) { a.Delete().Emit() }},
		{"a rollback or a fork", func(a *simnet.Account) { a.Rollback(1).Emit() }},
		{"a rollback or a fork", func(a *simnet.Account) { a.Fork().Emit() }},
		{"a mass deletion", func(a *simnet.Account) { deleteRecords(a, 15).Emit() }},
	}
	for range losses {
		s.account(nil).WriteRandom(1)
	}
	s.mirrorAll()
	for i, a := range s.net.Accounts() {
		w := newWitness()
		s.must(w.check(s, a))
		losses[i].do(a)
		s.eventually(func() error {
			if err := w.check(s, a); err == nil || !strings.Contains(err.Error(), losses[i].want) {
				return errors.Join(fmt.Errorf("the witness does not say %q", losses[i].want), err)
			}
			return nil
		})
	}
}
