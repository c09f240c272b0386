package simulation

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/starmirror/starmirror/internal/simnet"
)

// eventsOnly is a site whose daemon makes no round after its first, and so has only the events to go by.
func eventsOnly(t *testing.T) *site {
	t.Parallel()
	s := newSite(t, simnet.Config{})
	s.settings.AuditInterval = time.Hour
	return s
}

// drain waits until the daemon has read the stream up to here.
func (s *site) drain(bystander *simnet.Account) {
	s.Helper()
	bystander.WriteRandom(1).Emit()
	s.eventually(s.serves(bystander))
}

func TestAThrottledAccountCatchesUp(t *testing.T) {
	s := eventsOnly(t)
	a := s.account(nil)
	s.mirrorAll()
	s.relay.Throttle(a).Emit()
	s.eventually(func() error {
		body, err := s.public("/xrpc/com.atproto.sync.getRepoStatus?did=" + id(a))
		if err == nil && !bytes.Contains(body, []byte(`"throttled"`)) {
			err = fmt.Errorf("the reason is not passed on: %s", body)
		}
		return err
	})
	deleteRecords(a, 1).Emit() // the relay drops it
	s.relay.Restore(a).Emit()
	s.eventually(s.serves(a))
}

func TestABadRevShadowsNoLaterCommit(t *testing.T) {
	t.Parallel()
	for name, rev := range map[string]string{
		"years ahead":   syntax.NewTIDFromTime(time.Now().AddDate(5, 0, 0), 0).String(),
		"12 characters": syntax.NewTIDNow(0).String()[1:],
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, simnet.Config{})
			a := s.account(nil)
			a.Host().SetProfile(simnet.Cocoon)
			s.mirrorAll()
			before := a.State()
			a.WriteWithRev(rev, a.RandomOps(1)...).Emit()
			s.throughout(s.servesCommit(a, before.Commit))
			a.WriteRandom(1).Emit()
			a.Sync().Emit()
			s.eventually(s.serves(a))
			s.drain(a)
		})
	}
}

func TestANewAccountUnderAnOldDIDShowsNothingOfTheOld(t *testing.T) {
	s := eventsOnly(t)
	a := s.follow(s.net.NewAccount(simnet.AccountConfig{Records: 20, Web: true}))
	s.mirrorAll()
	a.Delete().Emit()
	s.eventually(s.hides("RepoNotFound", a))
	gate := a.Host().Gate(a.DID(), simnet.BeforeSnapshot)
	a.Recreate(15).Emit()
	s.eventually(s.downloaded(2, a))
	if r, err := s.getRepo(a); err != nil || r.refusal == "" {
		t.Fatalf("the old account is served while the new one is being downloaded (%v)", err)
	}
	gate.Release()
	s.eventually(func() error { return s.matches(a) })
	s.drain(a)
}

func TestWhatAnOldHostDoesWithItsCopyChangesNothing(t *testing.T) {
	t.Parallel()
	inBothModes(t, simnet.Config{}, func(s *site) {
		s.settings.EraseDeletedAfter, s.settings.EraseMissingAfter = 0, 0
		old := s.net.Hosts()[0]
		a := s.account(old)
		s.mirrorAll()
		a.Migrate(s.net.Hosts()[1], simnet.LeaveActive).Emit()
		s.drain(a)
		s.throughout(s.serves(a))
		a.DeleteRemnant(old) // a relay passes on no event of a host that the DID does not name
		s.throughout(s.serves(a))
	})
}

func TestARetiredTombstoneFrameKeepsTheStreamUp(t *testing.T) {
	t.Parallel()
	inBothModes(t, simnet.Config{}, func(s *site) {
		a, bystander := s.account(nil), s.account(nil)
		s.mirrorAll()
		a.DeleteWithTombstoneFrame().Emit()
		s.drain(bystander)
		s.eventually(s.hides("RepoNotFound", a))
		if s.relay.Requests(simnet.SubscribeRepos, "") != 1 {
			s.Error("the daemon subscribed again")
		}
	})
}
