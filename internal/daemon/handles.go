package daemon

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/fetch"
	"github.com/starmirror/starmirror/store"
)

// maxReportedHandles keeps the error readable when a whole list fails.
const maxReportedHandles = 10

// pinHandles returns the listed repos as DIDs. A handle keeps the DID that it
// first had, so that whoever takes it over does not take over the mirror's copy.
func (d *Daemon) pinHandles(ctx context.Context) ([]string, error) {
	dids := make([]string, len(d.settings.Repos))
	failures := make([]error, len(dids))
	var g errgroup.Group
	g.SetLimit(16)
	for i, id := range d.settings.Repos {
		if dids[i] = id; !strings.HasPrefix(id, "did:") {
			g.Go(func() error {
				dids[i], failures[i] = d.pinHandle(ctx, id)
				return nil
			})
		}
	}
	_ = g.Wait()
	var reported []error
	for _, err := range failures {
		if err != nil && len(reported) < maxReportedHandles {
			reported = append(reported, err)
		}
	}
	return dids, errors.Join(reported...)
}

func (d *Daemon) pinHandle(ctx context.Context, handle string) (string, error) {
	pin := store.Note[string]("handle " + handle)
	did, err := pin.Load(d.Store)
	if did != "" || err != nil {
		return did, err
	}
	account, err := (&fetch.Client{Upstream: d.upstream}).Lookup(ctx, handle)
	if err != nil {
		return "", fmt.Errorf("cannot find the account %s: %w", handle, err)
	}
	d.opts.Logger.Info("pinned a handle to its DID", zap.String("handle", handle), zap.String("did", account.DID))
	return account.DID, pin.Save(d.Store, account.DID)
}
