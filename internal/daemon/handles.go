package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/clock"
	"github.com/starmirror/starmirror/internal/fetch"
	"github.com/starmirror/starmirror/internal/held"
	"github.com/starmirror/starmirror/internal/ledger"
	"github.com/starmirror/starmirror/store"
)

const (
	// maxReportedHandles keeps the status readable when a whole list fails.
	maxReportedHandles = 10
	// The ticks between two tries of an unresolved handle double from the first to the most.
	firstHandleTicks, mostHandleTicks = 5, 900
)

// handles turns the listed handles into DIDs. A handle keeps the DID that it
// first had, so that whoever takes it over does not take over the mirror's copy.
type handles struct {
	store  *store.Store
	client *fetch.Client
	log    *zap.Logger

	// mu guards unresolved, which has the last failure of each handle that has no DID yet.
	mu         sync.Mutex
	unresolved map[string]error
}

// pin returns the DIDs of the accounts that have one by now. Only the store or ctx makes it fail.
func (h *handles) pin(ctx context.Context, ids []string) ([]string, error) {
	dids := slices.Clone(ids)
	var g errgroup.Group
	g.SetLimit(16)
	for i, id := range ids {
		if !strings.HasPrefix(id, "did:") {
			g.Go(func() (err error) {
				dids[i], err = h.pinOne(ctx, id)
				return err
			})
		}
	}
	err := g.Wait()
	return slices.DeleteFunc(dids, func(did string) bool { return did == "" }), err
}

func (h *handles) pinOne(ctx context.Context, handle string) (string, error) {
	did, err := held.Pin(handle).Load(h.store)
	if did != "" || err != nil {
		return did, err
	}
	account, err := h.client.Lookup(ctx, handle)
	if ctx.Err() != nil {
		return "", ctx.Err()
	}
	h.mu.Lock()
	delete(h.unresolved, handle)
	if err != nil {
		h.unresolved[handle] = err
	}
	h.mu.Unlock()
	if err != nil {
		h.log.Warn("cannot find a listed account, and will try again", zap.String("handle", handle), zap.Error(err))
		return "", nil
	}
	h.log.Info("pinned a handle to its DID", zap.String("handle", handle), zap.String("did", account.DID))
	return account.DID, ledger.SaveEarly(h.store, held.Pin(handle), account.DID)
}

func (h *handles) failures() map[string]error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.unresolved)
}

// retry passes each DID to follow once its handle resolves, and returns when none is left.
func (h *handles) retry(ctx context.Context, tick time.Duration, follow func(did string) error) error {
	for wait := firstHandleTicks * tick; len(h.failures()) > 0; wait = min(2*wait, mostHandleTicks*tick) {
		if clock.Sleep(ctx, wait) != nil {
			return nil
		}
		dids, err := h.pin(ctx, slices.Collect(maps.Keys(h.failures())))
		for _, did := range dids {
			if err == nil {
				err = follow(did)
			}
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

func (h *handles) warnings() (warnings []string) {
	failures := h.failures()
	for i, handle := range slices.Sorted(maps.Keys(failures)) {
		if i == maxReportedHandles {
			return append(warnings, fmt.Sprintf("The log names %d more that cannot be found.", len(failures)-i))
		}
		warnings = append(warnings, fmt.Sprintf("The listed account %s cannot be found, and is tried again: %v", handle, failures[handle]))
	}
	return warnings
}
