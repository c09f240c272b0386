package dialects

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

const syncPath = "/xrpc/com.atproto.sync."

// A quirk answers a request in a server's place. It may hand it on to server.
type quirk func(w http.ResponseWriter, r *http.Request, server http.Handler)

// front starts a proxy with a quirk before the server at base, and returns its URL.
func front(t *testing.T, base string, q quirk) string {
	target, err := url.Parse(base)
	if err != nil {
		t.Fatal(err)
	}
	server := httputil.NewSingleHostReverseProxy(target)
	server.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { q(w, r, server) }))
	t.Cleanup(s.Close)
	return s.URL
}

// recorded returns the status and the plain body of the server's answer.
func recorded(r *http.Request, server http.Handler) (int, string) {
	w := httptest.NewRecorder()
	r.Header.Del("Accept-Encoding")
	server.ServeHTTP(w, r)
	return w.Code, w.Body.String()
}

func answer(w http.ResponseWriter, code int, body string) {
	w.WriteHeader(code)
	_, _ = io.WriteString(w, body)
}

// moveHost makes the directory name another URL for the account's host.
func moveHost(t *testing.T, s *config.Config, a *simnet.Account, to string) {
	s.PLC = front(t, s.PLC, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		code, body := recorded(r, server)
		answer(w, code, strings.ReplaceAll(body, a.Host().URL(), to))
	})
}

// A site is a running daemon, as its users see it.
type site struct {
	t             *testing.T
	public, admin string
}

func start(t *testing.T, s config.Config) site {
	d := sitetest.Start(t, s)
	return site{t, d.URL(), d.AdminURL()}
}

func (s site) export(a *simnet.Account) sitetest.Reply {
	return sitetest.Get(s.t, s.public+syncPath+"getRepo?did="+a.DID())
}

func (s site) awaitServed(a *simnet.Account) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		r := s.export(a)
		return errors.Join(r.Check(http.StatusOK), a.Compare(strings.NewReader(r.Body)))
	})
}

func (s site) awaitRefused(a *simnet.Account, name string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error { return s.export(a).Check(http.StatusBadRequest, name) })
}

// awaitReport waits until the operator's report on the account has the texts, and returns it.
func (s site) awaitReport(a *simnet.Account, texts ...string) (report string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		r := sitetest.Get(s.t, s.admin+"/api/repo?id="+a.DID())
		report = r.Body
		return r.Check(http.StatusOK, texts...)
	})
	return report
}
