package simulation

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
)

func newCopyingSite(t *testing.T, accounts int) (*site, []*simnet.Account) {
	t.Parallel()
	s := newSite(t, simnet.Config{Seed: 14})
	s.settings.All, s.settings.PLCExport, s.settings.ArchiveInterval, s.settings.AuditInterval = true, "on", 0, 0
	return s, s.net.NewAccounts(accounts, simnet.AccountConfig{Records: 3, Host: s.net.Hosts()[0]})
}

type exportStatus struct {
	Warnings  []string
	PLCExport struct {
		State               string
		Operations, Answers int
	}
}

// exportIs checks the state of the copy of the directory, and the least that it has read and answered.
func (s *site) exportIs(state string, operations, answers int) check {
	return func() error {
		status, err := adminJSON[exportStatus](s, "/api/status")
		if e := status.PLCExport; err == nil && (e.State != state || e.Operations < operations || e.Answers < answers) {
			err = fmt.Errorf("the copy of the directory is %+v, want %s, %d, %d", e, state, operations, answers)
		}
		return err
	}
}

// startOnce keeps the backfill from starting until a check holds.
func (s *site) startOnce(ready check) (release func()) {
	s.Helper()
	release = s.relay.Inject(simnet.Fault{Kind: simnet.Hang, Method: simnet.SubscribeRepos})
	s.start()
	s.eventually(ready)
	return release
}

func (s *site) lookedUp(want bool, accounts ...*simnet.Account) check {
	return s.each(accounts, func(a *simnet.Account) error {
		if n := s.net.Requests(simnet.ResolveDID, a.DID()); n > 0 != want {
			return fmt.Errorf("%d look-ups", n)
		}
		return nil
	})
}

func TestBackfillAndAuditNeedNoLookUp(t *testing.T) {
	for _, byTime := range []bool{false, true} {
		t.Run(fmt.Sprint("byTime=", byTime), func(t *testing.T) {
			s, accounts := newCopyingSite(t, 20)
			s.settings.AuditInterval = 50 * tick
			s.net.ServeOperations(simnet.OperationsConfig{ByTime: byTime, MaxPage: 7})
			s.startOnce(s.exportIs("current", 20, 0))()
			s.eventually(s.serves(accounts...), s.exportIs("current", 20, 3*20))
			s.now(s.lookedUp(false, accounts...))
			if metrics, err := s.admin(http.MethodGet, "/metrics"); !strings.Contains(string(metrics), "starmirror_plc_export_operations 20\n") {
				t.Errorf("the metrics lack the operations: %v", err)
			}

			// No event tells of these, so it is the audit that notices, and the directory that confirms.
			accounts[0].SetHandle("other.test")
			accounts[1].Tombstone()
			s.eventually(s.lookedUp(true, accounts[:2]...), s.shows("deleted", accounts[1]))
			s.now(s.lookedUp(false, accounts[2:]...))

			s.net.PLC().Inject(simnet.Fault{Kind: simnet.ServerError, Method: simnet.ExportOperations})
			s.eventually(s.exportIs("behind", 0, 0), s.lookedUp(true, accounts...))
			if status, _ := adminJSON[exportStatus](s, "/api/status"); !strings.Contains(fmt.Sprint(status.Warnings), "PLC directory is not current") {
				t.Errorf("the warnings are %q", status.Warnings)
			}
		})
	}
}

func TestAnUnfinishedCopyAcceptsNoOldHost(t *testing.T) {
	s, accounts := newCopyingSite(t, 10)
	ops := s.net.ServeOperations(simnet.OperationsConfig{MaxPage: 4})
	ops.HoldAfter(ops.Publish())
	moved := accounts[0]
	moved.Migrate(s.net.Hosts()[1], simnet.LeaveActive)
	moved.RotateKey()
	moved.WriteRandom(1)
	s.startOnce(s.exportIs("copying", 10, 0))()
	s.eventually(s.serves(accounts...))
	s.now(s.exportIs("copying", 10, 0), s.lookedUp(true, accounts...))
	if n := s.net.Hosts()[0].Requests(simnet.GetRepo, moved.DID()); n != 0 {
		t.Errorf("the old host was asked for the repo %d times", n)
	}
}

// In each case the export is yet to show a change, and the copy still counts as current.
func TestDoubtIsSettledByTheDirectory(t *testing.T) {
	for name, change := range map[string]func(s *site, a *simnet.Account, backfill func()){
		"a download's signature fails": func(_ *site, a *simnet.Account, backfill func()) {
			a.RotateKey()
			backfill()
		},
		"the old host calls it deactivated": func(s *site, a *simnet.Account, backfill func()) {
			a.Migrate(s.net.Hosts()[1], simnet.LeaveDeactivated)
			backfill()
		},
		"a commit's signature fails": func(s *site, a *simnet.Account, backfill func()) {
			backfill()
			a.RotateKeyOnly()
			a.WriteRandom(1).Emit()
			s.eventually(s.serves(a))
			s.now(s.downloaded(1, a))
		},
		"an #identity comes": func(_ *site, a *simnet.Account, backfill func()) {
			backfill()
			a.Identity().Emit()
		},
		"the operator asks": func(s *site, a *simnet.Account, backfill func()) {
			backfill()
			_, err := s.admin(http.MethodPost, "/api/repo/resync?id="+id(a))
			s.must(err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, accounts := newCopyingSite(t, 1)
			s.net.ServeOperations(simnet.OperationsConfig{}).Freeze()
			release := s.startOnce(s.exportIs("current", 1, 0))
			change(s, accounts[0], func() {
				release()
				s.eventually(s.serves(accounts...), s.exportIs("current", 1, 1))
			})
			s.eventually(s.serves(accounts...), s.lookedUp(true, accounts...))
		})
	}
}

func TestWhatTheCopyLacksIsLookedUp(t *testing.T) {
	s, accounts := newCopyingSite(t, 2)
	accounts[0].Tombstone()
	s.net.ServeOperations(simnet.OperationsConfig{}).Freeze()
	accounts[0].Reactivate()
	lacking := []*simnet.Account{accounts[0], s.net.NewAccount(simnet.AccountConfig{}), s.net.NewAccount(simnet.AccountConfig{Web: true})}
	s.startOnce(s.exportIs("current", 2, 0))()
	s.eventually(s.serves(s.net.Accounts()...))
	s.now(s.lookedUp(true, lacking...), s.lookedUp(false, accounts[1]))
}

func TestWithoutAnExport(t *testing.T) {
	s, accounts := newCopyingSite(t, 2)
	s.settings.PLCExport = "auto"
	s.mirrorAll()
	s.now(s.exportIs("off", 0, 0))
	if _, err := os.Stat(filepath.Join(s.settings.Data, "plc")); err == nil || s.net.Requests(simnet.ExportOperations, "") > 0 {
		t.Error("auto copies the directory for two repos")
	}
	s.settings.PLCExport = "on"
	s.restart()
	s.eventually(s.exportIs("unavailable", 0, 0), s.serves(accounts...))
}
