package network

import (
	"net/http"
	"strings"
)

// A class is what an error reply means.
type class uint8

const (
	tryLater    class = iota // it says nothing of the account or the method
	gone                     // the host has no such account
	withdrawn                // it has the account, and withholds it
	slowDown                 // it wants fewer requests
	unsupported              // it says that it lacks the method
	unrouted                 // it may lack the method, or a proxy in front of it may be out of order
	unreachable              // a proxy cannot reach it
)

// A rule matches a reply that has all of the parts that the rule sets.
type rule struct {
	name    string // the XRPC error, in any case
	message string // a part of the message, in lower case
	code    int

	class  class
	status string // of an account that is gone or withdrawn
}

// rules go by name, then message, then status code, and the first that matches decides.
var rules = []rule{
	// These overrule a name.
	{code: http.StatusTooManyRequests, class: slowDown},
	{message: "not synchronized", class: tryLater}, // Hubble's RepoNotFound for a repo that it has yet to download
	{message: "method not found", class: unsupported},
	{message: "route not found", class: unrouted},
	{message: "page not found", class: unrouted},

	{name: "RepoNotFound", class: gone, status: "missing"},
	{name: "NotFound", class: gone, status: "missing"},
	{name: "RepoGone", class: gone, status: "missing"},
	{name: "RepoDeleted", class: gone, status: "deleted"},
	{name: "RepoDeactivated", class: withdrawn, status: "deactivated"},
	{name: "RepoInactive", class: withdrawn, status: "deactivated"},
	{name: "RepoTakendown", class: withdrawn, status: "takendown"},
	{name: "RepoSuspended", class: withdrawn, status: "suspended"},
	{name: "RepoNotSynchronized", class: tryLater},
	{name: "RateLimitExceeded", class: slowDown},
	{name: "MethodNotImplemented", class: unsupported},
	{name: "MethodNotFound", class: unsupported},
	{name: "XRPCNotSupported", class: unsupported},

	{message: "repo not found", class: gone, status: "missing"},
	{message: "no service configured for", class: unsupported}, // the reference PDS
	{message: "method not implemented", class: unsupported},

	{code: http.StatusNotImplemented, class: unsupported},
	{code: http.StatusNotFound, class: unrouted},
	{code: http.StatusMethodNotAllowed, class: unrouted},
	{code: http.StatusUnauthorized, class: unrouted}, // a PDS may want a login before it forwards an unknown method
	{code: 521, class: unreachable},
	{code: 522, class: unreachable},
	{code: 523, class: unreachable},
}

// classify returns the rule for a reply, or the zero rule, which is to try later.
func classify(code int, name, message string) rule {
	message = strings.ToLower(message)
	for _, r := range rules {
		switch {
		case r.name != "" && !strings.EqualFold(r.name, name):
		case !strings.Contains(message, r.message):
		case r.code != 0 && r.code != code:
		case r.class == gone && code/100 != 4: // a host whose database is down finds no account either
		default:
			return r
		}
	}
	return rule{}
}
