package simnet

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"
)

// AwaitMirror waits until the getRepo of the server at base has given the current state of each account,
// as [Account.Compare] judges it. If ctx ends first, it returns the last difference that it saw.
func AwaitMirror(ctx context.Context, base string, accounts []*Account) error {
	for _, a := range accounts {
		for err := a.compareServed(ctx, base); err != nil; err = a.compareServed(ctx, base) {
			select {
			case <-ctx.Done():
				return fmt.Errorf("the mirror's copy of %s was not found equal to its source: %w", a.did, err)
			case <-time.After(200 * time.Millisecond):
			}
		}
	}
	return nil
}

func (a *Account) compareServed(ctx context.Context, base string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, a.getRepoURL(base), nil)
	if err != nil {
		return err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return errors.New("the mirror answers " + resp.Status)
	}
	return a.Compare(resp.Body)
}
