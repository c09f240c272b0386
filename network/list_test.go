package network

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/mst"
)

const oddPage = `{"cursor":"next","repos":[
	{"did":"` + alice + `","head":"` + someCID + `","rev":"` + someRev + `","active":true},
	{"did":"not a DID"}, 7, null, {"did":7,"active":"no"},
	{"did":"` + bob + `","head":"","rev":"soon"},
	{"did":"did:web:a.test","active":false,"status":"takendown"},
	{"did":"did:web:b.test","active":false,"status":"<b>\nxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx"}]}`

func TestListReposKeepsTheValidRows(t *testing.T) {
	head, _ := mst.ParseCID(someCID)
	want := []Listing{
		{DID: alice, Rev: someRev, Head: head, Active: true},
		{DID: bob, Active: true},
		{DID: "did:web:a.test", Status: "takendown"},
		{DID: "did:web:b.test", Status: "_b__" + strings.Repeat("x", 28)},
	}
	for _, body := range []string{oddPage, gzipped(oddPage), zstded(oddPage)} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.serve("pds.test:443", reply(200, body))
			if got, next, err := n.ListRepos(t.Context(), pds, ""); !slices.Equal(got, want) || next != "next" || err != nil {
				t.Errorf("%+v, %q, %v", got, next, err)
			}
		})
	}
}

func TestARepeatedCursorIsNotPassedOffAsTheEnd(t *testing.T) {
	inNetwork(t, Config{}, func(t *testing.T, n *network) {
		n.serve("pds.test:443", func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprintf(w, `{"cursor":%q,"repos":[{"did":%q}],"hosts":[{"hostname":"a.test"}]}`, r.FormValue("cursor"), alice)
		})
		const cursor = "1::a&b=c +%"
		if repos, next, err := n.ListRepos(t.Context(), pds, cursor); len(repos) != 1 || next != cursor || err != nil {
			t.Errorf("%v, %q, %v", repos, next, err)
		}
		if hosts, next, err := n.ListHosts(t.Context(), pds, cursor); len(hosts) != 1 || next != cursor || err != nil {
			t.Errorf("%v, %q, %v", hosts, next, err)
		}
	})
}

func TestOversizedAndMalformedPagesAreRefused(t *testing.T) {
	huge := `{"repos":[]}` + strings.Repeat(" ", maxPageBytes)
	for body, want := range map[string]string{
		huge:          "longer than",
		gzipped(huge): "longer than",
		zstded(huge):  "longer than",
		`{"repos":[` + strings.Repeat("0,", maxPageRows) + `0]}`:    "more than 25000 rows",
		`{"repos":[],"cursor":"` + strings.Repeat("c", 5000) + `"}`: "cursor is longer",
		`{}`:               "",
		`{"error":"Oops"}`: "no list of repos",
		`{"repos":{}}`:     "no list of repos",
		`<html>`:           "bad reply",
		`{"repos":[]}`:     "",
		`{"repos":null}`:   "",
	} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.serve("pds.test:443", reply(200, body))
			if _, _, err := n.ListRepos(t.Context(), pds, ""); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
				t.Errorf("%.40q: %v; want %q", body, err, want)
			}
		})
	}
}

func TestListHosts(t *testing.T) {
	const page = `{"hosts":[{"hostname":"PDS.test","status":"active"},{"hostname":"spam.test","status":"banned"},
		{"hostname":"127.0.0.1:2583"},{"hostname":"localhost:443"},{"hostname":"10.0.0.1","status":"offline"},
		{"hostname":"a.test/path"},{"hostname":"me@a.test"},{"hostname":""},{"hostname":5}]}`
	for allow, want := range map[bool][]string{
		false: {pds, "https://127.0.0.1:2583", "https://localhost", "https://10.0.0.1"},
		true:  {pds, "http://127.0.0.1:2583", "http://localhost:443", "http://10.0.0.1"},
	} {
		inNetwork(t, Config{Relay: "http://relay.test", AllowPrivateHosts: allow}, func(t *testing.T, n *network) {
			n.serve("relay.test:80", reply(200, page))
			if got, _, err := n.ListHosts(t.Context(), "http://relay.test", ""); !slices.Equal(got, want) {
				t.Errorf("%q, %v", got, err)
			}
		})
	}
	for code, unsupported := range map[int]bool{400: true, 401: true, 404: true, 501: true, 429: false, 502: false} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.serve("pds.test:443", reply(code, `{"error":"InvalidRequest"}`))
			if _, _, err := n.ListHosts(t.Context(), pds, ""); err == nil || errors.Is(err, ErrUnsupported) != unsupported {
				t.Errorf("%d: %v", code, err)
			}
		})
	}
}

func FuzzPage(f *testing.F) {
	f.Add([]byte(oddPage))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = parsePage(data, "repos", func(row *repoRow) {
			if l := row.listing(); len(l.Status) > maxStatus || printable(l.Status) != l.Status || l.Rev != "" && len(l.Rev) != 13 {
				t.Errorf("%+v", l)
			}
		})
	})
}

func BenchmarkPage(b *testing.B) {
	row := `{"did":"` + alice + `","head":"` + someCID + `","rev":"` + someRev + `","active":true}`
	page := []byte(`{"repos":[` + strings.Repeat(row+",", 999) + row + `]}`)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := parsePage(page, "repos", func(row *repoRow) { row.listing() }); err != nil {
			b.Fatal(err)
		}
	}
}
