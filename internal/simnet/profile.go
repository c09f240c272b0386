package simnet

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"time"
)

// A Profile is the implementation that a host imitates, with the faults that some version of it has had.
type Profile int

// The profiles.
const (
	// Reference is the reference PDS, and the default.
	Reference Profile = iota
	// Bluesky is Bluesky's production hosts. An unknown account is NotFound in getRepo, and only the message
	// "Repo not found" in the other methods. Every 429 is an HTML page.
	Bluesky
	// Cocoon tells of a deactivation in getRepoStatus and listRepos, and goes on answering the other methods.
	// For its revs of 12 characters, see [Account.WriteWithRev].
	Cocoon
	// Cirrus answers getLatestCommit with 501, writes [Legacy] commits, and exports a deactivated account.
	Cirrus
	// Arroba redirects getRepo to a mirror, which exports a withdrawn account too.
	Arroba
	// ArrobaRationed answers 429 for the export of each account that it had when it was given this profile.
	ArrobaRationed
	// Rsky answers getRepo and getLatestCommit with 500 for a withdrawn account.
	Rsky
	// DeadBehindCDN hangs for [Config.CDNTimeout], and then answers 522 with HTML.
	DeadBehindCDN
)

// WorkingProfiles lists the profiles under which a host exports every active account.
func WorkingProfiles() []Profile { return []Profile{Reference, Bluesky, Cocoon, Cirrus, Arroba, Rsky} }

func (p Profile) String() string {
	return [...]string{"reference", "bluesky", "cocoon", "cirrus", "arroba", "arroba-rationed", "rsky", "dead-behind-cdn"}[p]
}

// SetProfile changes the host's implementation, from the next request on.
func (h *Host) SetProfile(p Profile) {
	if p == Arroba {
		h.startMirror.Do(func() {
			server, err := h.net.listen()
			must(err)
			server.serve(h.getRepo)
			h.mirror = server
		})
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.profile, h.older = p, h.accounts
}

// Profile returns the host's implementation.
func (s *Server) Profile() Profile {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.profile
}

// divert answers the requests that the profile keeps from the usual handlers, and reports whether it did.
func (h *Host) divert(r *request) bool {
	switch {
	case r.profile == DeadBehindCDN:
		if r.wait(nil, cmp.Or(h.net.config.CDNTimeout, 20*time.Second)) {
			r.sendPage(522, "Connection timed out")
		}
	case r.profile == Cirrus && r.method == GetLatestCommit:
		r.failNotImplemented()
	case r.profile == ArrobaRationed && r.method == GetRepo && h.isOlder(r.did):
		r.fail(http.StatusTooManyRequests, "TooManyRequests", "getRepo is disabled for older repos")
	case r.profile == Arroba && r.method == GetRepo && r.fault.Kind == 0: // the mirror would not act out a fault
		http.Redirect(r, r.http, h.mirror.URL()+r.http.URL.RequestURI(), http.StatusFound)
	default:
		return false
	}
	return true
}

func (h *Host) isOlder(did string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.ContainsFunc(h.older, func(a *Account) bool { return a.did == did })
}

// refuse answers with the host's error for a status, and returns false if it has none.
func (h *Host) refuse(r *request, status Status) bool {
	switch p := h.Profile(); {
	case status == Active,
		status == Deactivated && (p == Cocoon || p == Cirrus),
		status != Deleted && p == Arroba && r.method == GetRepo:
		return false
	case status == Deleted && p == Bluesky && r.method == GetRepo:
		r.fail(http.StatusBadRequest, "NotFound", "Repo not found")
	case status == Deleted && p == Bluesky:
		r.fail(http.StatusBadRequest, "", "Repo not found")
	case status == Deleted:
		r.fail(http.StatusBadRequest, "RepoNotFound", "Could not find repo for DID: "+r.did)
	case p == Rsky:
		r.fail(http.StatusInternalServerError, "InternalServerError", "Something went wrong")
	case status == Deactivated:
		r.fail(http.StatusBadRequest, "RepoDeactivated", "Repo has been deactivated: "+r.did)
	case status == Takendown:
		r.fail(http.StatusBadRequest, "RepoTakendown", "Repo has been takendown: "+r.did)
	default:
		r.fail(http.StatusBadRequest, "RepoSuspended", "Repo has been suspended: "+r.did)
	}
	return true
}

// sendPage answers with HTML, as a proxy or a router does.
func (r *request) sendPage(status int, title string) {
	r.Header().Set("Content-Type", "text/html")
	r.WriteHeader(status)
	_, _ = io.WriteString(r, "<html><body><h1>"+title+"</h1></body></html>") // fails only if the client left
}

func (r *request) failNotImplemented() {
	r.fail(http.StatusNotImplemented, "MethodNotImplemented", "Method Not Implemented")
}
