package main

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
)

type meteredResponse struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w meteredResponse) Write(p []byte) (int, error) {
	w.sent.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func TestURLOfAPackIsReadInRanges(t *testing.T) {
	account := sitetest.Network(t).NewAccount(simnet.AccountConfig{Records: 40_000})
	pack := func() []byte { return []byte(runTool(t, account.CAR(), "convert", "-", "-", "--to", "pack").stdout) }
	files := map[string][]byte{"/old": pack()}
	const path = "app.bsky.feed.post/3added2222222"
	account.Write(simnet.Put(path, simnet.PostRecord("added")))
	files["/new"] = pack()
	size := int64(len(files["/new"]))

	var requests, sent atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		if r.URL.RawQuery == "whole" {
			r.Header.Del("Range")
		}
		if data, ok := files[r.URL.Path]; ok {
			w.Header().Set("ETag", `"1"`)
			http.ServeContent(meteredResponse{w, &sent}, r, "", time.Time{}, bytes.NewReader(data))
		} else {
			http.NotFound(w, r)
		}
	}))
	defer server.Close()
	oldURL, newURL := server.URL+"/old", server.URL+"/new"

	for _, c := range []struct {
		args            []string
		code            int
		want            string
		requests, bytes int64
	}{
		{[]string{"cat", newURL, path}, 0, `"text":"added"`, 3, size / 5},
		{[]string{"inspect", newURL, "--json"}, 0, `"records":40001,`, 7, size / 3},
		{[]string{"diff", oldURL, newURL}, 1, "created " + path + "\n", 6, size / 3},
		{[]string{"diff", newURL, newURL}, 0, "", 4, size / 8},
		{[]string{"verify", newURL}, 0, "ok: pack, 40,001 records", 1, size},
		{[]string{"cat", newURL + "?whole", path}, 0, `"text":"added"`, 1, size},
		{[]string{"diff", oldURL, newURL + "?whole"}, 1, "created " + path + "\n", 4, size * 21 / 10},
	} {
		requests.Store(0)
		sent.Store(0)
		r := runTool(t, nil, c.args...)
		r.expect(t, c.code)
		if !strings.Contains(r.stdout, c.want) || strings.Count(r.stdout, "\n") > 1 {
			t.Errorf("%q printed %.300q", c.args, r.stdout)
		}
		if requests.Load() > c.requests || sent.Load() > c.bytes {
			t.Errorf("%q took %d requests and %d bytes, want at most %d and %d", c.args, requests.Load(), sent.Load(), c.requests, c.bytes)
		}
	}

	r := runTool(t, nil, "cat", strings.Replace(server.URL, "://", "://me:secret@", 1)+"/missing")
	r.expect(t, 1, "/missing: the server answered 404")
	if strings.Contains(r.stderr, "secret") {
		t.Errorf("the password shows: %s", r.stderr)
	}
}

func TestURLThatIsRefusedGivesTheServersReason(t *testing.T) {
	account := sitetest.Network(t).NewAccount(simnet.AccountConfig{})
	account.Deactivate()
	link := account.Host().URL() + "/xrpc/com.atproto.sync.getRepo?did=" + account.DID()
	for _, command := range []string{"inspect", "verify"} {
		runTool(t, nil, command, link).expect(t, 1, `400 Bad Request: "RepoDeactivated: `)
	}
}
