package simulation

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
)

// A trio is three accounts of one host. The relay has never heard of them, so only the host can tell what they do.
type trio struct {
	label                      string
	editor, withdrawn, deleted *simnet.Account
}

func (s *site) newTrio(label string, host *simnet.Host) trio {
	three := trio{label, s.account(host), s.account(host), s.account(host)}
	s.relay.Forget(three.editor, three.withdrawn, three.deleted)
	return three
}

// silentChanges has each trio lose a record and two accounts, and then get the accounts back, all without an event.
// The mirror must follow, with no download for a return. What becomes of the record is for edited to say.
func (s *site) silentChanges(trios []trio, edited func(three trio, before simnet.State) check) {
	s.Helper()
	var hidden []check
	var gone []*simnet.Account
	for _, three := range trios {
		s.Logf("%s is the host for %q", three.editor.Host().URL(), three.label)
		before := three.editor.State()
		deleteRecords(three.editor, 1)
		three.withdrawn.Deactivate()
		three.deleted.Delete()
		hidden = append(hidden, labelled(three.label,
			edited(three, before), s.hides("RepoDeactivated", three.withdrawn), s.hides("RepoNotFound", three.deleted)))
		gone = append(gone, three.withdrawn, three.deleted)
	}
	s.eventually(hidden...)
	s.throughout(hidden...)
	s.returnFreely(func() {
		for _, a := range gone {
			a.Reactivate()
		}
	}, gone...)
}

func TestSilentChangesUnderEachProfile(t *testing.T) {
	t.Parallel()
	profiles := fewIfShort(simnet.WorkingProfiles(), 2)
	inBothModes(t, simnet.Config{Hosts: len(profiles)}, func(s *site) {
		var trios []trio
		for i, host := range s.net.Hosts() {
			host.SetProfile(profiles[i])
			trios = append(trios, s.newTrio(profiles[i].String(), host))
		}
		s.mirrorAll()
		s.silentChanges(trios, func(three trio, _ simnet.State) check { return s.serves(three.editor) })
	})
}

func TestCommitsNeedNoDownloadUnderAnyProfile(t *testing.T) {
	t.Parallel()
	profiles := fewIfShort(simnet.WorkingProfiles(), 2)
	s := newSite(t, simnet.Config{Hosts: len(profiles)})
	s.settings.AuditInterval = time.Hour
	for i, host := range s.net.Hosts() {
		host.SetProfile(profiles[i])
		s.account(host)
	}
	s.mirrorAll()
	for _, a := range s.net.Accounts() {
		a.WriteRandom(3).Emit()
		deleteRecords(a, 1).Emit()
	}
	s.eventually(s.serves(s.net.Accounts()...))
	s.now(s.downloaded(1, s.net.Accounts()...))
}

// Some hosts export a deactivated account, so a first download that works proves nothing.
func TestAnAccountThatIsDeactivatedFromTheStartIsHidden(t *testing.T) {
	t.Parallel()
	profiles := fewIfShort(simnet.WorkingProfiles(), 2)
	inBothModes(t, simnet.Config{Hosts: len(profiles)}, func(s *site) {
		s.settings.AuditInterval = time.Hour // no later round may have to put it right
		var hidden []check
		for i, host := range s.net.Hosts() {
			host.SetProfile(profiles[i])
			a := s.account(host)
			a.Deactivate()
			s.relay.Forget(a)
			hidden = append(hidden, labelled(profiles[i].String(), s.hides("RepoDeactivated", a)))
		}
		s.start()
		s.eventually(hidden...)
	})
}

func TestAnyOneMethodMayBeAbsentMalformedOrOutOfDate(t *testing.T) {
	t.Parallel()
	kinds := map[string]simnet.FaultKind{
		"501": simnet.NotImplemented, "404": simnet.NoRoute, "HTML": simnet.NotJSON,
		"{}": simnet.EmptyObject, "wrong types": simnet.WrongTypes, "out of date": simnet.OutOfDate,
	}
	for _, method := range fewIfShort([]simnet.Method{simnet.GetLatestCommit, simnet.GetRepoStatus, simnet.ListRepos, simnet.GetRepo}, 1) {
		t.Run(string(method), func(t *testing.T) {
			t.Parallel()
			inBothModes(t, simnet.Config{Hosts: len(kinds)}, func(s *site) {
				var trios []trio
				for name := range kinds {
					trios = append(trios, s.newTrio(name, s.net.Hosts()[len(trios)]))
				}
				s.mirrorAll()
				for _, three := range trios {
					three.editor.Host().Inject(simnet.Fault{Kind: kinds[three.label], Method: method})
				}
				s.silentChanges(trios, func(three trio, before simnet.State) check {
					if method == simnet.GetRepo { // nothing else has the records
						return s.servesCommit(three.editor, before.Commit)
					}
					return s.serves(three.editor)
				})
				var mended []check
				for _, three := range trios {
					three.editor.Host().ClearFaults()
					mended = append(mended, labelled(three.label, s.serves(three.editor)))
				}
				s.eventually(mended...)
			})
		})
	}
}

func TestAHostThatIsDeadBehindACDNChangesNothing(t *testing.T) {
	t.Parallel()
	inBothModes(t, simnet.Config{CDNTimeout: 5 * tick}, func(s *site) {
		s.settings.EraseDeletedAfter, s.settings.EraseMissingAfter = 0, 0
		dead := s.net.Hosts()[0]
		stranded, other := s.account(dead), s.account(s.net.Hosts()[1])
		s.mirrorAll()
		dead.SetProfile(simnet.DeadBehindCDN)
		deleteRecords(other, 1)
		s.eventually(s.serves(other), s.namesCause(stranded, "522"))
		s.throughout(s.serves(stranded))
		dead.SetProfile(simnet.Reference)
		deleteRecords(stranded, 1)
		s.eventually(s.serves(stranded))
	})
}

// namesCause checks that the admin API gives the reason why an account's job fails.
func (s *site) namesCause(a *simnet.Account, text string) check {
	return s.each([]*simnet.Account{a}, func(a *simnet.Account) error {
		shown, err := s.show(a)
		if err == nil && !strings.Contains(shown.Job.Error+shown.Invalid, text) {
			err = fmt.Errorf("no error has %q", text)
		}
		return err
	})
}

func TestADisprovedRevCostsOneDownload(t *testing.T) {
	t.Parallel()
	inBothModes(t, simnet.Config{Hosts: 1}, func(s *site) {
		host := s.net.Hosts()[0]
		host.SetProfile(simnet.Cirrus)
		a := s.account(host)
		s.relay.Forget(a)
		s.mirrorAll()
		// After an import the host names a rev that nothing signed, around the commit that we hold.
		host.Down()
		a.WriteRandom(1)
		a.Rollback(1)
		host.Up()
		s.eventually(s.downloaded(2, a))
		s.throughout(s.serves(a), s.downloaded(2, a))
		s.restart()
		s.throughout(s.downloaded(2, a))
		deleteRecords(a, 1)
		s.eventually(s.serves(a))
	})
}

func TestAFailingPageOfTheRelayStopsNoRound(t *testing.T) {
	t.Parallel()
	s := newSite(t, simnet.Config{MaxPage: 2, Relay: simnet.RelayConfig{CursorNotices: true}})
	s.settings.All, s.settings.AuditInterval = true, 168*time.Hour
	accounts := s.net.NewAccounts(6, simnet.AccountConfig{Records: 20})
	s.relay.Inject(simnet.Fault{Kind: simnet.FailingPage, Other: accounts[2]})
	s.mirrorAll()
	accounts[0].WriteRandom(1).Emit()
	s.eventually(s.serves(accounts[0]))
	s.stop()
	deleteRecords(accounts[5], 1).Emit()
	s.relay.Trim(accounts[0].WriteRandom(1).Emit())
	s.start()
	s.eventually(s.serves(accounts...), s.logged("gave up on a listing", s.relay.Hostname()))
}

func TestOddRefusalsEndTheirJobsInAStateThatSaysWhy(t *testing.T) {
	t.Parallel()
	for _, when := range []string{"before the first download", "after it"} {
		t.Run(when, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, simnet.Config{TombstoneNotFound: true})
			s.settings.AuditInterval = time.Hour
			large, rsky := s.net.Hosts()[0], s.net.Hosts()[1]
			large.SetProfile(simnet.Bluesky)
			rsky.SetProfile(simnet.Rsky)
			tombstoned, unknown, inactive := s.account(large), s.account(large), s.account(rsky)
			s.relay.Forget(s.net.Accounts()...)
			if when == "after it" {
				s.mirrorAll()
			}
			tombstoned.Tombstone()
			unknown.Delete()
			inactive.Deactivate()
			if when == "after it" {
				for _, a := range s.net.Accounts() {
					_, err := s.admin(http.MethodPost, "/api/repo/resync?id="+id(a))
					s.must(err)
				}
			} else {
				s.start()
			}
			s.eventually(s.shows("deleted", tombstoned), s.shows("missing", unknown), s.shows("deactivated", inactive),
				s.each(s.net.Accounts(), func(a *simnet.Account) error {
					shown, err := adminJSON[struct{ Job *struct{} }](s, "/api/repo?id="+id(a))
					if shown.Job != nil {
						return errors.New("it still has a job")
					}
					return err
				}))
		})
	}
}

func TestAnExportThatKeepsFailingHidesNoStatus(t *testing.T) {
	t.Parallel()
	s := newSite(t, simnet.Config{Hosts: 1})
	s.settings.All, s.settings.AuditInterval = true, time.Hour
	a := s.account(nil)
	a.Host().Inject(simnet.Fault{Kind: simnet.ServerError, Method: simnet.GetRepo})
	s.start()
	s.eventually(func() error {
		shown, err := s.show(a)
		if err == nil && shown.Job.Attempts < 2 {
			err = errors.New("the download has not yet failed twice")
		}
		return err
	})
	a.Deactivate()
	s.eventually(s.shows("deactivated", a))
}
