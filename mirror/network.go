package mirror

import "github.com/starmirror/starmirror/network"

// The mirror reaches the network through these. A [network.Client] is both a Directory and Hosts.
type (
	// A Directory resolves DIDs.
	Directory = network.Directory
	// Hosts makes requests to PDSes, relays and other mirrors.
	Hosts = network.Hosts
	// An Identity is what a DID document says about an account.
	Identity = network.Identity
	// A Listing is what a host says about one account.
	Listing = network.Listing
	// An InactiveError is a host's refusal to serve an account.
	InactiveError = network.InactiveError
	// A BusyError says that a host is rate-limited or paused.
	BusyError = network.BusyError
)

// Errors that a Directory or Hosts returns, possibly wrapped.
var (
	ErrUnknownDID  = network.ErrUnknownDID
	ErrTombstoned  = network.ErrTombstoned
	ErrUnsupported = network.ErrUnsupported
)
