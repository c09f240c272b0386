package daemon_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/star"
)

const secret = "a secret text"

// routes returns every public route that can tell of an account, or of the record app.test.note/a.
func routes(did string) []string {
	const record = "&collection=app.test.note&rkey=a"
	list := []string{"/archives/" + did + ".star-lite.zst", "/repo/" + did, "/repo/" + did + "/app.test.note", "/repo/" + did + "/app.test.note/a"}
	for _, call := range []string{
		"sync.getRepo?did=" + did, "sync.getRepo?accept=star-lite&did=" + did, "sync.getRepo?collection=app.test.note&did=" + did,
		"sync.getRecord?did=" + did + record, "sync.getLatestCommit?did=" + did, "sync.getRepoStatus?did=" + did,
		"repo.getRecord?repo=" + did + record, "repo.listRecords?repo=" + did + record, "repo.describeRepo?repo=" + did,
	} {
		list = append(list, "/xrpc/com.atproto."+call)
	}
	return append(list, "/xrpc/blue.microcosm.hubble.getRepoInfo?did="+did)
}

// filesIn returns the paths of the files below dir.
func filesIn(dir string) (paths []string) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

func holdsSecret(path string) (bool, error) {
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	r, err := star.Open(file, star.Options{})
	if err != nil {
		return false, err
	}
	defer r.Close()
	var plain strings.Builder
	err = star.Convert(&plain, r, star.FormatStarLite, star.Options{})
	return strings.Contains(plain.String(), secret), err
}

func TestNothingHiddenOrKeptIsPublicAndItsTimeEndsIt(t *testing.T) {
	network := sitetest.Network(t)
	wiped, other := network.Hosts()[0], network.Hosts()[1]
	missing := network.NewAccounts(3, simnet.AccountConfig{Records: 5, Host: wiped})
	deleted, rolledBack := network.NewAccount(simnet.AccountConfig{Records: 5, Host: other}), network.NewAccount(simnet.AccountConfig{Records: 5, Host: other})
	hidden := append([]*simnet.Account{deleted}, missing...)
	all := append([]*simnet.Account{rolledBack}, hidden...)
	for _, a := range all {
		a.Write(simnet.Put("app.test.note/a", simnet.PostRecord(secret)))
	}
	settings := sitetest.Settings(t, network)
	settings.All = true
	d := sitetest.Start(t, settings)
	d.Await(all...)
	for _, a := range all {
		for _, route := range routes(a.DID()) {
			testenv.Eventually(t, func() error { return sitetest.Get(t, d.URL()+route).Check(200) })
		}
	}

	deleted.Delete().Emit()
	rolledBack.Rollback(1).Emit()
	wiped.Wipe()
	for _, a := range missing {
		sitetest.Send(t, "POST", d.AdminURL()+"/api/repo/resync?id="+a.DID(), nil).Want(t, 200)
	}
	d.Await(rolledBack)
	archives, keptDir := filepath.Join(settings.Data, "archives"), filepath.Join(settings.Data, "kept")
	testenv.Eventually(t, func() error {
		left := filesIn(archives)
		if len(left) != 1 || left[0] != archive.FileName(rolledBack.DID()) {
			return fmt.Errorf("the archives have %v", left)
		}
		leaks, err := holdsSecret(filepath.Join(archives, left[0]))
		if leaks || err != nil {
			return fmt.Errorf("the pack has the displaced record, or %w", err)
		}
		return sitetest.Get(t, d.AdminURL()+"/api/status").Check(200, `"missing":3`, `"deleted":1`, wiped.URL()+" has lost 3 accounts")
	})
	sitetest.Get(t, d.AdminURL()+"/").Want(t, 200, "3 missing", "has lost 3 accounts")
	sitetest.Get(t, d.AdminURL()+"/metrics").Want(t, 200, `starmirror_repos{state="missing"} 3`, "starmirror_hosts_with_losses 1", "starmirror_lost_accounts 3")

	// The operator still has it all.
	for _, a := range hidden {
		sitetest.Get(t, d.AdminURL()+"/api/repo/export?id="+a.DID()).Want(t, 200, secret)
	}
	keptFiles := filesIn(keptDir)
	if len(keptFiles) != 1 {
		t.Fatalf("the kept copies are %v", keptFiles)
	}
	if has, err := holdsSecret(filepath.Join(keptDir, keptFiles[0])); !has || err != nil {
		t.Fatalf("the kept copy lacks the displaced record: %v", err)
	}

	const stranger = "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa"
	for _, a := range hidden {
		for i, route := range routes(a.DID()) {
			got, want := sitetest.Get(t, d.URL()+route), sitetest.Get(t, d.URL()+routes(stranger)[i])
			if got.Status != want.Status || strings.ReplaceAll(got.Body, a.DID(), stranger) != want.Body {
				t.Errorf("%s gives %d %.300s, and for an unknown account %d %.300s", route, got.Status, got.Body, want.Status, want.Body)
			}
		}
	}
	for _, route := range append(routes(rolledBack.DID()),
		"/", "/xrpc/com.atproto.sync.listRepos", "/xrpc/com.atproto.sync.listReposByCollection?collection=app.test.note", "/xrpc/blue.microcosm.hubble.getStats",
		"/archives/", "/kept/"+keptFiles[0], "/archives/"+keptFiles[0], "/archives/../kept/"+keptFiles[0],
	) {
		reply := sitetest.Get(t, d.URL()+route)
		for _, word := range []string{secret, "missing", deleted.DID(), missing[0].DID()} {
			if strings.Contains(reply.Body, word) || reply.Status == 200 && strings.Contains(route, keptFiles[0]) {
				t.Errorf("%s shows %q or a kept copy: %.300s", route, word, reply.Body)
			}
		}
	}
	sitetest.Get(t, d.URL()+"/api/repo/export?id="+deleted.DID()).Want(t, 404, "No such page")
	sitetest.Get(t, d.URL()+"/xrpc/blue.microcosm.hubble.getStats").Want(t, 200, `"deleted":4`, `"active":1`)

	d.Stop()
	settings.EraseDeletedAfter, settings.EraseMissingAfter = time.Millisecond, time.Millisecond
	d = sitetest.Start(t, settings)
	for _, a := range hidden {
		testenv.Eventually(t, func() error {
			return sitetest.Get(t, d.AdminURL()+"/api/repo/export?id="+a.DID()).Check(404, "no copy is held")
		})
	}
	testenv.Eventually(t, func() error {
		if left := filesIn(keptDir); len(left) > 0 {
			return fmt.Errorf("still kept: %v", left)
		}
		return nil
	})
}

func TestAHandleOfALostAndANewAccountIsNotGuessedAt(t *testing.T) {
	network := sitetest.Network(t)
	lost := network.NewAccount(simnet.AccountConfig{Records: 5, Handle: "alice.test"})
	settings := sitetest.Settings(t, network)
	settings.All = true
	d := sitetest.Start(t, settings)
	d.Await(lost)
	lost.Delete().Emit()
	successor := network.NewAccount(simnet.AccountConfig{Handle: "alice.test"})
	successor.Announce().Emit()
	d.Await(successor)
	testenv.Eventually(t, func() error {
		return sitetest.Get(t, d.AdminURL()+"/api/repo/export?id=alice.test").Check(409, lost.DID(), successor.DID())
	})
}
