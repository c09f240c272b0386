package network

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/mst"
)

// An Identity is what a DID document says about an account.
type Identity struct {
	Key    commit.Key
	Host   string // the PDS, as scheme://host[:port] in lower case, without a default port
	Handle string // claimed by the document and not verified; may be empty
}

// A Directory resolves DIDs. It keeps no cache, so every answer is fresh.
// It fails with ErrUnknownDID, ErrTombstoned, a *BusyError or an error that may pass.
type Directory interface {
	// Resolve fetches a DID's document.
	Resolve(ctx context.Context, did string) (Identity, error)
}

// Hosts makes requests to PDSes, relays and other mirrors, each named by its base URL.
// Calls wait briefly for the host's rate limit, and fail with a *BusyError when the
// wait would be long. Every call ends by itself, however the host behaves.
// A method that the host lacks may fail with ErrUnsupported.
type Hosts interface {
	// GetRepo returns the body of an export, in any format that star.Open reads.
	// Like LatestCommit, it fails with an *InactiveError if the host withholds the repo.
	GetRepo(ctx context.Context, host, did string) (io.ReadCloser, error)
	// LatestCommit returns the CID and the rev, a valid TID, that the host gives for its newest commit.
	// One of the two may be missing.
	LatestCommit(ctx context.Context, host, did string) (cid mst.CID, rev string, err error)
	// RepoStatus reports an account that the host does not know as inactive and "missing".
	RepoStatus(ctx context.Context, host, did string) (Listing, error)
	// ListRepos returns one page. An empty next cursor ends the listing. Cursors are
	// passed on as the host gave them: the mirror itself notices one that repeats.
	ListRepos(ctx context.Context, host, cursor string) (repos []Listing, next string, err error)
	// ListHosts returns one page of base URLs, spelled like Identity.Host.
	ListHosts(ctx context.Context, relay, cursor string) (hosts []string, next string, err error)
	// ReadyAt returns when a request to host could start without waiting. It must not block.
	ReadyAt(host string) time.Time
}

// A Listing is what a host says about one account.
type Listing struct {
	DID    string  // always valid syntax
	Rev    string  // a valid TID, or empty
	Head   mst.CID // the commit's CID, or zero
	Active bool
	Status string // why it is not active; may be empty
}

// Errors that a Directory or Hosts returns, possibly wrapped.
var (
	ErrUnknownDID  = errors.New("the DID does not exist, or has no usable key and host")
	ErrTombstoned  = errors.New("the DID is tombstoned")
	ErrUnsupported = errors.New("the host does not offer this method")
)

// An InactiveError is a host's refusal to serve an account.
type InactiveError struct {
	// Status is "deactivated", "takendown", "suspended", "deleted" or, for RepoNotFound, "missing".
	Status string
}

// Error gives the status.
func (e *InactiveError) Error() string { return "the host says the account is " + e.Status }

// A BusyError says that a host is rate-limited or paused. It is no fault of the repo.
type BusyError struct {
	Host  string
	Until time.Time
}

// Error gives the host and the end of its pause.
func (e *BusyError) Error() string {
	return fmt.Sprintf("%s is paused until %s", e.Host, e.Until.UTC().Format(time.RFC3339))
}
