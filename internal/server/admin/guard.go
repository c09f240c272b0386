package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/url"
	"strings"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/origin"
)

// admit returns why a request is refused, or nil.
func admit(settings config.Config, r *http.Request) *Error {
	forbidden := func(why string) *Error { return &Error{"Forbidden", why, http.StatusForbidden} }
	local := isLoopback(settings.AdminListen)
	switch {
	case r.URL.Path == "/healthz" || r.URL.Path == "/readyz":
		return nil
	case local && !isLoopback(r.Host):
		// Any site can point its own name at 127.0.0.1. Off loopback our names are not known,
		// and the token does this job: a browser sends it only to the name it was typed for.
		return forbidden("the admin API answers only to localhost and loopback addresses in the Host header")
	case crossSite(r):
		return forbidden("the admin API refuses requests from other sites")
	case !local && settings.AdminToken == "":
		return forbidden("off loopback, the admin API needs --admin-token")
	case settings.AdminToken != "" && !hasToken(r, settings.AdminToken):
		return &Error{"AuthenticationRequired", "the admin token is missing or wrong", http.StatusUnauthorized}
	}
	return nil
}

// isLoopback takes a host, with or without a port.
func isLoopback(address string) bool {
	return origin.Loopback(strings.ToLower((&url.URL{Host: address}).Hostname()))
}

// crossSite reports whether another site's page made the request. Unlike
// http.CrossOriginProtection it covers GET, since a profile is costly to take.
func crossSite(r *http.Request) bool {
	switch r.Header.Get("Sec-Fetch-Site") {
	case "same-origin", "none":
		return false
	case "":
		// Browsers send that header only to HTTPS and loopback.
		from := r.Header.Get("Origin")
		u, err := url.Parse(from)
		return from != "" && (err != nil || !strings.EqualFold(u.Host, r.Host))
	}
	followsLink := r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document"
	return !followsLink
}

func hasToken(r *http.Request, token string) bool {
	_, given, _ := r.BasicAuth()
	if scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		given = strings.TrimSpace(rest)
	}
	// Comparing hashes hides the token's length too.
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}
