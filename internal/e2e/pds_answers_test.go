//go:build e2e

package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/testenv"
)

// A serverPair sends each request to the PDS and to the mirror.
type serverPair struct {
	t           *testing.T
	pds, mirror string
	requests    int
}

func (p *serverPair) ask(call string) (theirs, ours httpReply) {
	p.t.Helper()
	p.requests++
	return askXRPC(p.t, p.pds, call), askXRPC(p.t, p.mirror, call)
}

// agree compares status, error name, type and JSON, the last after adjust. It returns the PDS's JSON.
func (p *serverPair) agree(call string, adjust ...func(map[string]any)) map[string]any {
	p.t.Helper()
	theirs, ours := p.ask(call)
	if theirs.outcome() != ours.outcome() || theirs.contentType != ours.contentType {
		p.t.Errorf("%s: %s as %s, and the PDS gives %s as %s", call, ours.outcome(), ours.contentType, theirs.outcome(), theirs.contentType)
		return nil
	}
	if theirs.status != http.StatusOK || !strings.Contains(theirs.contentType, "json") {
		return nil
	}
	want, got := theirs.object(p.t), ours.object(p.t)
	for _, f := range adjust {
		f(want)
		f(got)
	}
	if !reflect.DeepEqual(got, want) {
		p.t.Errorf("%s:\n got %.600s\nwant %.600s", call, ours.body, theirs.body)
	}
	return want
}

// differ holds a difference that docs/api.md lists.
func (p *serverPair) differ(call, wantTheirs, wantOurs string) {
	p.t.Helper()
	if theirs, ours := p.ask(call); theirs.outcome() != wantTheirs || ours.outcome() != wantOurs {
		p.t.Errorf("%s: %s and from the PDS %s, want %s and %s", call, ours.outcome(), theirs.outcome(), wantOurs, wantTheirs)
	}
}

func sortCollections(fields map[string]any) {
	slices.SortFunc(fields["collections"].([]any), func(a, b any) int { return strings.Compare(a.(string), b.(string)) })
}

func compareAnswers(t *testing.T, pds *referencePDS, mirror *testenv.Process) {
	p := &serverPair{t: t, pds: pds.url, mirror: mirror.URL}
	const unknown = "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa"
	p.compareRefusals(unknown, "RepoNotFound")
	for role, did := range pds.dids {
		if withdrawnRole(role) {
			p.compareRefusals(did, map[string]string{"deactivated": "RepoDeactivated", "takendown": "RepoTakendown", "deleted": "RepoNotFound"}[role])
			continue
		}
		export := pds.export(t, did)
		// After an import the PDS gives a rev that no commit has.
		signedRev := func(fields map[string]any) {
			if role == "imported-older" {
				delete(fields, "rev")
			}
		}
		for _, call := range []string{"sync.getLatestCommit?did=" + did, "sync.getRepoStatus?did=" + did} {
			p.agree(call, signedRev)
			if rev := askXRPC(t, p.mirror, call).object(t)["rev"]; rev != export.Rev {
				t.Errorf("%s gives the rev %v, and the signed one is %s", call, rev, export.Rev)
			}
		}
		p.agree("sync.getRepo?did=" + did + "&since=" + export.Rev)
		for _, call := range []string{"repo.describeRepo?repo=" + did, "repo.describeRepo?repo=" + pds.handle(t, role)} {
			// After a change of handle the PDS gives the document that it had cached.
			p.agree(call, sortCollections, func(fields map[string]any) {
				if role == "handle-change" {
					delete(fields, "didDoc")
					delete(fields, "handleIsCorrect")
				}
			})
			ours := askXRPC(t, p.mirror, call).object(t)
			if !reflect.DeepEqual(ours["didDoc"], fetchReply(t, pds.plc+"/"+did).object(t)) || ours["handleIsCorrect"] != true {
				t.Errorf("%s lacks the directory's document, or doubts the handle: %v", call, ours)
			}
		}
		p.compareRecords(did, slices.Sorted(maps.Keys(export.Records)))
	}

	busy := pds.dids["busy"]
	notes := "?repo=" + busy + "&collection=com.example.note"
	cid := p.agree("repo.getRecord" + notes + "&rkey=twin-a")["cid"]
	for _, call := range []string{
		"repo.getRecord" + notes + "&rkey=large", fmt.Sprint("repo.getRecord", notes, "&rkey=twin-b&cid=", cid),
		fmt.Sprint("repo.getRecord", notes, "&rkey=n1&cid=", cid), "repo.getRecord" + notes + "&rkey=twin-c",
		"repo.getRecord?collection=com.example.note&rkey=n1&repo=" + pds.handle(t, "busy"),
		"repo.listRecords" + notes + "&cursor=n55x&limit=3", "repo.listRecords" + notes + "&cursor=n55x&limit=3&reverse=true",
		"repo.describeRepo?repo=nobody.test",

		"sync.getRepo", "sync.getRepo?did=", "sync.getRepo?did=alice.test", "sync.getRepo?did=" + busy + "&since=now",
		"sync.getLatestCommit?did=did:plc", "sync.getRepoStatus", "sync.getRecord?did=" + busy + "&collection=com.example.note",
		"sync.getRecord?did=" + busy + "&collection=note&rkey=a", "sync.listRepos?limit=0", "sync.listRepos?limit=1001", "sync.listRepos?limit=many",
		"repo.getRecord" + notes, "repo.getRecord" + notes + "&rkey=..", "repo.getRecord" + notes + "&rkey=a&cid=x",
		"repo.listRecords?repo=" + busy, "repo.listRecords" + notes + "&limit=0", "repo.listRecords" + notes + "&limit=101",
		"repo.listRecords" + notes + "&reverse=maybe", "repo.describeRepo", "repo.describeRepo?repo=a_b",
	} {
		p.agree(call)
	}
	p.differ("sync.listRepos?cursor="+busy, "400 InvalidRequest", "200")
	p.compareListings(pds)
	t.Logf("%d requests went to both", p.requests)
}

func (p *serverPair) compareRefusals(did, name string) {
	const post = "&collection=app.bsky.feed.post"
	for _, call := range []string{
		"sync.getRepo?did=" + did, "sync.getLatestCommit?did=" + did, "sync.getRepoStatus?did=" + did,
		"sync.getRecord?did=" + did + post + "&rkey=a", "repo.describeRepo?repo=" + did,
	} {
		p.agree(call)
	}
	p.differ("repo.listRecords?repo="+did+post, "400 InvalidRequest", "400 "+name)
	p.differ("repo.getRecord?repo="+did+post+"&rkey=a", "400 InvalidRequest", "400 "+name)
}

func (p *serverPair) compareRecords(did string, paths []string) {
	counts := map[string]int{"com.example.absent": 0}
	for i, path := range paths {
		collection, rkey, _ := strings.Cut(path, "/")
		if counts[collection]++; counts[collection] == 1 || i%25 == 0 {
			p.agree("repo.getRecord?repo=" + did + "&collection=" + collection + "&rkey=" + rkey)
			p.agree("sync.getRecord?did=" + did + "&collection=" + collection + "&rkey=" + rkey + "-absent")
		}
	}
	for collection, count := range counts {
		for _, order := range []string{"", "&reverse=true&limit=37", "&reverse=false&limit=100"} {
			seen := 0
			for cursor := ""; ; {
				page := p.agree("repo.listRecords?repo=" + did + "&collection=" + collection + order + cursor)
				if page["cursor"] == nil {
					break
				}
				seen += len(page["records"].([]any))
				cursor = fmt.Sprint("&cursor=", page["cursor"])
			}
			if seen != count {
				p.t.Errorf("%s of %s%s: paging gave %d of %d records", collection, did, order, seen, count)
			}
		}
	}
}

// compareListings compares rows, since order and cursors are each server's own.
func (p *serverPair) compareListings(pds *referencePDS) {
	list := func(base string) map[string]map[string]any {
		rows := map[string]map[string]any{}
		for cursor := ""; ; {
			page := askXRPC(p.t, base, "sync.listRepos?limit=4"+cursor).object(p.t)
			for _, r := range page["repos"].([]any) {
				row := r.(map[string]any)
				// The PDS lists the head from before an import. The mirror lists the last that it had of a withdrawn account.
				if row["active"] == false || row["did"] == pds.dids["imported-older"] {
					delete(row, "head")
					delete(row, "rev")
				}
				rows[row["did"].(string)] = row
			}
			if page["cursor"] == nil {
				return rows
			}
			cursor = fmt.Sprint("&cursor=", page["cursor"])
		}
	}
	if got, want := list(p.mirror), list(p.pds); !reflect.DeepEqual(got, want) || len(want) != len(pds.dids)-1 {
		p.t.Errorf("listRepos:\n got %v\nwant %v", got, want)
	}
}
