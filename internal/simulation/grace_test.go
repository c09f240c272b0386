package simulation

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
)

// exports checks that the operator gets each account's current state.
func (s *site) exports(accounts ...*simnet.Account) check {
	return s.each(accounts, func(a *simnet.Account) error {
		c, err := s.export(a, "")
		if err == nil && c.commit != a.State().Commit {
			err = fmt.Errorf("the export is %+v, want %+v", c, a.State())
		}
		return err
	})
}

// keeps checks that a state is the only kept copy of its account, and can be had by its rev.
func (s *site) keeps(state simnet.State) check {
	return s.each([]*simnet.Account{s.net.Account(state.DID)}, func(a *simnet.Account) error {
		kept, err := s.kept(a)
		byRev, revErr := s.export(a, state.Rev)
		if len(kept) != 1 || kept[0].commit != state.Commit || byRev.commit != state.Commit {
			return errors.Join(err, revErr, fmt.Errorf("the kept copies are %+v, want only %+v", kept, state))
		}
		return err
	})
}

// erased checks that the operator gets nothing any more, that no file is left, and that the log says so.
func (s *site) erased(accounts ...*simnet.Account) check {
	return s.each(accounts, func(a *simnet.Account) error {
		_, err := s.export(a, "")
		if refusal := new(statusError); !errors.As(err, &refusal) || refusal.status != http.StatusNotFound {
			return errors.Join(errors.New("the export does not answer 404"), err)
		}
		if left := s.keptFiles(a); len(left) > 0 {
			return fmt.Errorf("%s is left", left)
		}
		return all(s.hides("RepoNotFound", a), s.logged("erased an account", a.DID()))()
	})
}

func (s *site) erasedNothing() error {
	if s.lines("erased", "") > 0 {
		return errors.New("the log tells of an erasure")
	}
	return nil
}

// rollBack leaves each account with a kept copy.
func (s *site) rollBack(accounts ...*simnet.Account) (displaced []simnet.State) {
	s.Helper()
	for _, a := range accounts {
		s.drain(a)
		displaced = append(displaced, a.State())
		a.Rollback(1).Emit()
	}
	s.eventually(s.serves(accounts...))
	for _, state := range displaced {
		s.now(s.keeps(state))
	}
	return displaced
}

func TestAWipedHostLosesNoCopy(t *testing.T) {
	t.Parallel()
	profiles := fewIfShort(simnet.WorkingProfiles(), 2)
	inBothModes(t, simnet.Config{Hosts: len(profiles)}, func(s *site) {
		for i, host := range s.net.Hosts() {
			host.SetProfile(profiles[i])
			for range 3 {
				s.account(host)
			}
		}
		accounts := s.net.Accounts()
		s.mirrorAll()
		hidden := []check{s.hides("RepoNotFound", accounts...), s.shows("missing", accounts...), s.exports(accounts...)}
		for _, host := range s.net.Hosts() {
			host.Wipe()
			hidden = append(hidden, s.logged("a host has lost many accounts", host.URL()))
		}
		for _, a := range accounts {
			hidden = append(hidden, s.logged("hid an account", a.DID()))
		}
		s.eventually(hidden...)
		s.restart()
		s.now(hidden...)
		s.returnFreely(func() {
			for _, host := range s.net.Hosts() {
				host.Restore()
			}
		}, accounts...)
		s.now(s.erasedNothing)
	})
}

func TestTheClocksSurviveARestartAndEndOnAReturn(t *testing.T) {
	t.Parallel()
	s := newSite(t, simnet.Config{})
	s.settings.All = true
	deleted, missing := s.account(nil), s.account(nil)
	s.mirrorAll()
	clocks := func() (times [2]time.Time) {
		for i, a := range s.net.Accounts() {
			shown, err := s.show(a)
			s.must(err)
			times[i] = shown.EraseAt
		}
		return times
	}
	for range 2 {
		before := time.Now().Truncate(time.Millisecond)
		deleted.Delete().Emit()
		missing.Host().Wipe()
		s.eventually(s.shows("deleted", deleted), s.shows("missing", missing))
		first, after := clocks(), time.Now()
		for i, grace := range []time.Duration{72 * time.Hour, 720 * time.Hour} {
			if since := first[i].Add(-grace); since.Before(before) || since.After(after) {
				t.Fatalf("the clock of %s runs from %s, want from between %s and %s", grace, since, before, after)
			}
		}
		s.restart()
		s.throughout(s.exports(deleted, missing), func() error {
			if now := clocks(); now != first {
				return fmt.Errorf("the clocks went from %s to %s", first, now)
			}
			return nil
		})
		s.returnFreely(func() {
			deleted.Reactivate().Emit()
			missing.Host().Restore()
		}, deleted, missing)
		if left := clocks(); left != [2]time.Time{} {
			t.Fatalf("after the return, the clocks are %s", left)
		}
	}
}

func TestAfterItsTimeACopyIsErasedWithItsKeptCopies(t *testing.T) {
	t.Parallel()
	s := newSite(t, simnet.Config{TombstoneNotFound: true})
	s.settings.All, s.settings.EraseDeletedAfter = true, 10*tick
	sound, wiped := s.net.Hosts()[0], s.net.Hosts()[1]
	deleted, tombstoned, deactivated := s.account(sound), s.account(sound), s.account(sound)
	missing, named := s.account(wiped), s.account(wiped)
	s.settings.Repos = []string{named.DID()}
	s.mirrorAll()
	displaced := s.rollBack(deleted, tombstoned, deactivated, missing)
	deleted.Delete().Emit()
	tombstoned.Tombstone().Emit()
	deactivated.Deactivate().Emit()
	wiped.Wipe()
	s.eventually(s.erased(deleted, tombstoned), s.shows("missing", missing, named))
	s.throughout(s.exports(deactivated, missing, named), s.keeps(displaced[2]), s.keeps(displaced[3]))

	s.settings.EraseMissingAfter = tick
	s.restart()
	s.eventually(s.erased(missing), func() error {
		if left := s.files("kept", ".star-lite"); len(left) > 0 {
			return fmt.Errorf("%s has outlived its time", left)
		}
		return nil
	})
	s.throughout(s.exports(deactivated, named), s.hides("RepoNotFound", named))
}

func TestAnOldBackupErasesNothingByItself(t *testing.T) {
	t.Parallel()
	backup := filepath.Join(t.TempDir(), "backup")
	s := newSite(t, simnet.Config{})
	s.settings.All = true
	deleted, missing := s.account(nil), s.account(nil)
	s.mirrorAll()
	displaced := s.rollBack(deleted, missing)
	deleted.Delete().Emit()
	missing.Host().Wipe()
	s.eventually(s.shows("deleted", deleted), s.shows("missing", missing))
	_, err := s.admin(http.MethodPost, "/api/backup?dir="+url.QueryEscape(backup))
	s.must(err)
	s.stop()
	deleted.Reactivate().Emit()
	missing.Host().Restore()

	servers := []*simnet.Server{s.relay.Server, s.net.PLC(), deleted.Host().Server, missing.Host().Server}
	for _, server := range servers {
		server.Down()
	}
	// With these times, every clock in the backup has long run out.
	s.settings.Data, s.settings.EraseDeletedAfter, s.settings.EraseMissingAfter = backup, time.Millisecond, time.Millisecond
	s.start()
	s.eventually(s.each(s.net.Accounts(), func(a *simnet.Account) error {
		s.now(s.exports(a), s.erasedNothing)
		shown, err := s.show(a)
		if err == nil && shown.Job.Attempts < 5 {
			err = errors.New("the daemon has not yet failed five times to ask")
		}
		return err
	}))
	s.now(s.exports(deleted, missing), s.keeps(displaced[0]), s.keeps(displaced[1]), s.hides("RepoNotFound", deleted, missing))
	free := s.noNewDownload(deleted, missing)
	for _, server := range servers {
		server.Up()
	}
	s.eventually(s.serves(deleted, missing))
	s.now(free)
}

func TestADisplacedStateIsKept(t *testing.T) {
	t.Parallel()
	// Each change returns the state that must be kept.
	displace := func(change func(*simnet.Account)) func(*simnet.Account) simnet.State {
		return func(a *simnet.Account) simnet.State {
			defer change(a)
			return a.State()
		}
	}
	changes := map[string]func(*simnet.Account) simnet.State{
		"a rollback":             displace(func(a *simnet.Account) { a.Rollback(1).Emit() }),
		"a silent rollback":      displace(func(a *simnet.Account) { a.Rollback(1) }),
		"a fork":                 displace(func(a *simnet.Account) { a.Fork().Emit() }),
		"a silent fork":          displace(func(a *simnet.Account) { a.Fork() }),
		"a deletion by a commit": displace(func(a *simnet.Account) { deleteRecords(a, 15).Emit() }),
		"a deletion by download": displace(func(a *simnet.Account) { deleteRecords(a, 15) }),
		"a deletion by small commits": func(a *simnet.Account) (half simnet.State) {
			for peak := a.State().Records; 2*a.State().Records >= peak; deleteRecords(a, 1).Emit() {
				half = a.State()
			}
			return half
		},
	}
	inBothModes(t, simnet.Config{}, func(s *site) {
		for range changes {
			s.account(nil).WriteRandom(1)
		}
		accounts := s.net.Accounts()
		modest := s.account(nil)
		s.mirrorAll()
		var kept []check
		for name, change := range changes {
			kept = append(kept, labelled(name, s.keeps(change(accounts[len(kept)]))))
		}
		deleteRecords(modest, 10).Emit()
		s.eventually(s.each(s.net.Accounts(), s.matches))
		s.now(kept...)
		s.restart()
		s.now(kept...)
		if files := s.keptFiles(modest); len(files) > 0 {
			s.Errorf("a repo that still has half of its records has the kept copies %s", files)
		}
		if packs := s.files("archives", ".star-lite"); len(packs) != len(s.net.Accounts()) {
			s.Errorf("the archives have more than one pack for each account: %s", packs)
		}
	})
}
