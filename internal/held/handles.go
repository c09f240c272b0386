package held

import (
	"errors"
	"fmt"
	"strings"

	"github.com/starmirror/starmirror/store"
)

// Errors of FindHandle.
var (
	ErrUnknownHandle   = errors.New("no account in the store has this handle: give the DID")
	ErrAmbiguousHandle = errors.New("several accounts in the store claim this handle")
)

// maxClaims is how many accounts an error names.
const maxClaims = 5

// Pin is the note with the DID that a listed handle had at its first use.
func Pin(handle string) store.Note[string] { return store.Note[string]("handle " + handle) }

// FindHandle returns the DID of a handle without the network: the one that it is pinned to, or
// the one whose document last claimed it. The latter may read every head.
func FindHandle(s *store.Store, handle string) (string, error) {
	did, err := Pin(handle).Load(s)
	if did != "" || err != nil {
		return did, err
	}
	// Anyone can claim a handle, so the accounts that the operator named come first.
	for _, set := range []store.Set{store.Followed, store.All} {
		dids, err := Claims(s, set, handle)
		switch {
		case err != nil:
			return "", err
		case len(dids) == 1:
			return dids[0], nil
		case len(dids) > 1:
			return "", Ambiguous(dids)
		}
	}
	return "", ErrUnknownHandle
}

// Claims returns the first few accounts of a set that claim a handle.
func Claims(s *store.Store, set store.Set, handle string) (dids []string, err error) {
	err = s.Each(set, func(h store.Head) error {
		if strings.EqualFold(h.Handle, handle) && len(dids) < maxClaims {
			dids = append(dids, h.DID)
		}
		return nil
	})
	return dids, err
}

// Ambiguous returns the error for a handle that these accounts claim.
func Ambiguous(dids []string) error {
	return fmt.Errorf("%w, so give the DID: %s", ErrAmbiguousHandle, strings.Join(dids, ", "))
}
