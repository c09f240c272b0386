package upstream

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/starmirror/starmirror/mirror"
)

// A statusError is a reply other than 200 that says nothing final about an account.
type statusError struct {
	Code    int
	Name    string // of the XRPC error; empty if the body was not one
	Message string

	redirected bool // it came from another host than the one asked
}

func (e *statusError) Error() string {
	text := fmt.Sprintf("HTTP %d", e.Code)
	if e.Name == "" {
		return strings.TrimSpace(text + " " + http.StatusText(e.Code))
	}
	return strings.TrimSuffix(text+" "+e.Name+": "+e.Message, ": ")
}

// statusOf returns the statusError in err, or a zero one.
func statusOf(err error) statusError {
	if e, ok := errors.AsType[*statusError](err); ok {
		return *e
	}
	return statusError{}
}

// refusal reports whether the reply is the host's own, considered answer.
// Proxies and parked domains send any status code, so only an XRPC name counts.
func (e *statusError) refusal() bool {
	return e.Name != "" && e.Code >= 400 && e.Code < 500 && e.Code != http.StatusTooManyRequests
}

// inactive turns a host's refusal to serve an account into a *mirror.InactiveError.
func inactive(err error) error {
	// A PDS may hand requests to a mirror, and a relay to a former host.
	// That they lack the repo is no sign that the account is gone.
	e := statusOf(err)
	if !e.refusal() || e.redirected && e.Name == "RepoNotFound" {
		return err
	}
	switch e.Name {
	case "RepoDeleted":
		return &mirror.InactiveError{Status: "deleted"}
	case "RepoNotFound":
		// Hubble uses the name for a repo that it knows and has yet to download.
		if !strings.Contains(e.Message, "not synchronized") {
			return &mirror.InactiveError{Status: "missing"}
		}
	case "RepoDeactivated", "RepoInactive":
		return &mirror.InactiveError{Status: "deactivated"}
	case "RepoTakendown":
		return &mirror.InactiveError{Status: "takendown"}
	case "RepoSuspended":
		return &mirror.InactiveError{Status: "suspended"}
	}
	return err
}

// unsupported adds mirror.ErrUnsupported to a 501, and to a reply with any of the other codes.
func unsupported(err error, codes ...int) error {
	if code := statusOf(err).Code; code == http.StatusNotImplemented || slices.Contains(codes, code) {
		return fmt.Errorf("%w: %w", mirror.ErrUnsupported, err)
	}
	return err
}

// A hostError names the host, and shows its cause as printable text:
// even the errors of net/http quote what the other side sent.
type hostError struct {
	host, text string
	cause      error
}

func (e *hostError) Error() string { return e.host + ": " + e.text }
func (e *hostError) Unwrap() error { return e.cause }

// printable makes text from outside fit for one line of a log or a terminal.
func printable(text string) string {
	const limit = 240
	if len(text) > limit {
		text = text[:limit] + "…"
	}
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, text)
}
