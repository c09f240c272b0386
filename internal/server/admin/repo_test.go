package admin_test

import (
	"bytes"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/server/admin"
	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

func steer(t *testing.T, d sitetest.Daemon, command, id string) sitetest.Reply {
	t.Helper()
	return sitetest.Send(t, "POST", d.AdminURL()+"/api/repo/"+command+"?id="+url.QueryEscape(id), nil)
}

func show(t *testing.T, d sitetest.Daemon, a *simnet.Account) admin.Repo {
	t.Helper()
	return getJSON[admin.Repo](t, d.AdminURL()+"/api/repo?id="+url.QueryEscape(a.DID()))
}

func export(t *testing.T, d sitetest.Daemon, a *simnet.Account) sitetest.Reply {
	t.Helper()
	return sitetest.Get(t, d.URL()+"/xrpc/com.atproto.sync.getRepo?did="+url.QueryEscape(a.DID()))
}

func TestCommandsChangeWhatIsServed(t *testing.T) {
	network := sitetest.Network(t)
	d := sitetest.Start(t, sitetest.Settings(t, network, network.NewAccount(simnet.AccountConfig{})))
	alice := network.NewAccount(simnet.AccountConfig{Records: 12, Handle: "alice.test"})
	did := alice.DID()

	sitetest.Get(t, d.AdminURL()+"/api/repo?id="+did).Want(t, 404, "RepoNotFound")
	steer(t, d, "resync", did).Want(t, 404, "RepoNotFound")
	steer(t, d, "add", "nobody.test").Want(t, 404, "HandleNotFound")
	steer(t, d, "add", "").Want(t, 400, "InvalidRequest")
	steer(t, d, "adopt", did).Want(t, 404, "UnknownCommand")
	sitetest.Get(t, d.AdminURL()+"/api/repo/add?id="+did).Want(t, 405)

	steer(t, d, "add", " @Alice.test").Want(t, 200, did)
	d.Await(alice)
	got, want := show(t, d, alice), alice.State()
	if got.State != "synchronized" || got.Rev != want.Rev || got.Root != want.Root || got.Commit != want.Commit || got.Records != 12 || !got.Added {
		t.Errorf("got %+v, want %+v", got, want)
	}

	downloads := network.Requests(simnet.GetRepo, did)
	steer(t, d, "resync", did).Want(t, 200)
	d.Await(alice)
	if network.Requests(simnet.GetRepo, did) == downloads {
		t.Error("resync downloaded nothing")
	}

	steer(t, d, "block", "alice.test").Want(t, 200)
	export(t, d, alice).Want(t, 400, "RepoTakendown")
	if got := show(t, d, alice); got.Served || got.OperatorStatus != "takendown" || got.HostStatus != "active" || got.Records != 12 {
		t.Errorf("blocked: %+v", got)
	}
	steer(t, d, "unblock", did).Want(t, 200)
	export(t, d, alice).Want(t, 200)

	steer(t, d, "remove", did).Want(t, 200)
	export(t, d, alice).Want(t, 400, "RepoNotFound")
	if got := show(t, d, alice); got.State != "removed" || got.Records != 0 {
		t.Errorf("removed: %+v", got)
	}
	steer(t, d, "unblock", did).Want(t, 409, "add it")
}

func TestAuditReportsADamagedArchive(t *testing.T) {
	network := sitetest.Network(t)
	alice := network.NewAccount(simnet.AccountConfig{Records: 5})
	settings := sitetest.Settings(t, network, alice)
	d := sitetest.Start(t, settings)
	d.Await(alice)
	testenv.Eventually(t, func() error {
		if due := show(t, d, alice).ArchiveDue; !due.IsZero() {
			return fmt.Errorf("the archive is due at %v", due)
		}
		return nil
	})
	steer(t, d, "audit", alice.DID()).Want(t, 200, "sound")
	d.Await(alice)
	if err := os.WriteFile(filepath.Join(settings.Data, "archives", archive.FileName(alice.DID())), []byte("no pack"), 0o600); err != nil {
		t.Fatal(err)
	}
	steer(t, d, "audit", alice.DID()).Want(t, 200, `"finding":"`, "queued its repair")
}

func TestAWaitingRepoShowsItsLastError(t *testing.T) {
	network := sitetest.Network(t)
	alice := network.NewAccount(simnet.AccountConfig{Records: 5})
	alice.Host().Inject(simnet.Fault{Kind: simnet.ServerError, Method: simnet.GetRepo})
	d := sitetest.Start(t, sitetest.Settings(t, network, alice))
	testenv.Eventually(t, func() error {
		got := show(t, d, alice)
		if got.State != "pending" || got.Waiting == "" || got.Job == nil || got.Job.Attempts == 0 || !strings.Contains(got.Job.Error, "500") {
			return fmt.Errorf("%+v with the job %+v", got, got.Job)
		}
		return nil
	})
	sitetest.Get(t, d.AdminURL()+"/api/hosts").Want(t, 200, alice.Host().Hostname(), `"lastError"`)
}

func TestCommandsNameTheShardOfAForeignRepo(t *testing.T) {
	network := sitetest.Network(t)
	alice := network.NewAccount(simnet.AccountConfig{})
	owner := shard.Of(alice.DID(), 2)
	settings := sitetest.Settings(t, network, alice)
	settings.Shard = shard.Share{Index: 1 - owner, Count: 2}
	d := sitetest.Start(t, settings)
	steer(t, d, "add", alice.DID()).Want(t, 421, "WrongShard", fmt.Sprintf("shard %d/2", owner))
	sitetest.Send(t, "POST", d.AdminURL()+"/api/import", bytes.NewReader(alice.CAR())).Want(t, 421, "WrongShard")
}

func TestADaemonStartsFromABackup(t *testing.T) {
	network := sitetest.Network(t)
	alice := network.NewAccount(simnet.AccountConfig{Records: 40})
	settings := sitetest.Settings(t, network, alice)
	d := sitetest.Start(t, settings)
	d.Await(alice)
	backup := func(dir string) sitetest.Reply {
		return sitetest.Send(t, "POST", d.AdminURL()+"/api/backup?dir="+url.QueryEscape(dir), nil)
	}
	dir := filepath.Join(t.TempDir(), "new", "monday")
	backup("").Want(t, 400, "absolute")
	backup("monday").Want(t, 400, "absolute")
	backup(settings.Data).Want(t, 409, "not empty")
	backup(dir).Want(t, 200)
	backup(dir).Want(t, 409, "not empty")
	backup(filepath.Join(t.TempDir(), "no\x00name")).Want(t, 400, "folder")

	downloads := network.Requests(simnet.GetRepo, alice.DID())
	settings.Data = dir
	second := sitetest.Start(t, settings)
	second.Await(alice)
	if err := alice.Compare(strings.NewReader(export(t, second, alice).Want(t, 200).Body)); err != nil {
		t.Error(err)
	}
	if network.Requests(simnet.GetRepo, alice.DID()) != downloads {
		t.Error("the repo was downloaded again")
	}
}

func TestImportChecksSignaturesAndSavesTheDownload(t *testing.T) {
	network := sitetest.Network(t)
	d := sitetest.Start(t, sitetest.Settings(t, network, network.NewAccount(simnet.AccountConfig{})))
	alice := network.NewAccount(simnet.AccountConfig{Records: 40})
	send := func(file []byte) sitetest.Reply {
		return sitetest.Send(t, "POST", d.AdminURL()+"/api/import", bytes.NewReader(file))
	}
	underOldKey := alice.CAR()
	alice.RotateKey()
	car := alice.CAR()

	send(underOldKey).Want(t, 422, "ImportFailed", "signature")
	send(car[:len(car)/2]).Want(t, 422)
	send(nil).Want(t, 422)
	// The refusal comes long before the upload ends, and still has to arrive.
	send(bytes.Repeat([]byte("junk"), 4<<20)).Want(t, 422)
	export(t, d, alice).Want(t, 400, "RepoNotFound")

	send(car).Want(t, 200, alice.DID(), alice.State().Rev, `"stored":true`)
	send(car).Want(t, 200, `"stored":false`)
	d.Await(alice)
	if err := alice.Compare(strings.NewReader(export(t, d, alice).Want(t, 200).Body)); err != nil {
		t.Error(err)
	}
	if n := network.Requests(simnet.GetRepo, alice.DID()); n != 0 {
		t.Errorf("%d downloads of an imported repo", n)
	}
}
