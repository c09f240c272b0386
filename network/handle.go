package network

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
)

// ErrUnknownHandle says that a handle names no DID, or one that does not claim it.
// Any other error from resolving a handle may pass.
var ErrUnknownHandle = errors.New("no account has this handle")

const dnsTimeout = 5 * time.Second

// Lookup resolves a DID or a handle. A handle counts only if it resolves to a DID whose document claims it.
func (c *Client) Lookup(ctx context.Context, id string) (did string, ident Identity, err error) {
	did = id
	byHandle := !strings.HasPrefix(id, "did:")
	if byHandle {
		if did, err = c.ResolveHandle(ctx, id); err != nil {
			return "", Identity{}, err
		}
	}
	if ident, err = c.Resolve(ctx, did); err != nil {
		return "", Identity{}, err
	}
	if byHandle && !strings.EqualFold(ident.Handle, id) {
		return "", Identity{}, fmt.Errorf("resolving %s: %w: it points to %s, which does not claim it", id, ErrUnknownHandle, did)
	}
	return did, ident, nil
}

// ResolveHandle returns the DID that a handle points to. Anyone can point a handle
// at any DID: use Lookup, unless the handle came from that DID's document.
func (c *Client) ResolveHandle(ctx context.Context, name string) (did string, err error) {
	handle, err := syntax.ParseHandle(name)
	switch handle = handle.Normalize(); {
	case err != nil:
		err = fmt.Errorf("%w: its syntax is invalid", ErrUnknownHandle)
	case c.cfg.HandleResolver != "":
		did, err = c.askResolver(ctx, handle.String())
	case !handle.AllowedTLD():
		err = fmt.Errorf("%w: .%s is not a public domain", ErrUnknownHandle, handle.TLD())
	default:
		did, err = c.askDomain(ctx, handle.String())
	}
	if err != nil {
		return "", fmt.Errorf("resolving %s: %w", printable(name), err)
	}
	return did, nil
}

func (c *Client) askResolver(ctx context.Context, handle string) (string, error) {
	r := request{
		base: c.cfg.HandleResolver, target: "/xrpc/com.atproto.identity.resolveHandle?handle=" + handle,
		header: c.plainHeader, table: c.hosts, limit: maxSmallBody,
	}
	var reply struct{ DID string }
	err := c.fetch(ctx, r, func(data []byte) error {
		if err := json.Unmarshal(data, &reply); err != nil {
			return err
		}
		_, err := syntax.ParseDID(reply.DID)
		return err
	})
	// The lexicon has the first name, and the reference PDS uses the second.
	if e := statusOf(err); e.refusal() && (e.Name == "HandleNotFound" || e.Name == "InvalidRequest") {
		return "", ErrUnknownHandle
	}
	return reply.DID, err
}

// askDomain tries DNS and then HTTPS. The handle is unknown only if both say so.
func (c *Client) askDomain(ctx context.Context, handle string) (string, error) {
	did, dnsErr := c.askDNS(ctx, handle)
	if did != "" {
		return did, nil
	}
	r := request{
		base: "https://" + handle, target: "/.well-known/atproto-did",
		header: c.plainHeader, table: c.handleHosts, limit: maxSmallBody, optional: true,
	}
	err := c.fetch(ctx, r, func(data []byte) error {
		did = strings.TrimSpace(string(data))
		return nil
	})
	if _, invalid := syntax.ParseDID(did); invalid == nil {
		return did, nil
	}
	switch code := statusOf(err).Code; {
	case err != nil && !noSuchName(err) && code != http.StatusNotFound && code != http.StatusGone:
		return "", err
	case dnsErr != nil:
		return "", dnsErr
	}
	return "", ErrUnknownHandle
}

// askDNS returns no DID and no error if the handle has no record.
func (c *Client) askDNS(ctx context.Context, handle string) (did string, err error) {
	ctx, cancel := context.WithTimeout(ctx, dnsTimeout)
	defer cancel()
	// The final dot keeps the machine's search domains out of it.
	records, err := c.cfg.LookupTXT(ctx, "_atproto."+handle+".")
	if err != nil && !noSuchName(err) {
		return "", err
	}
	for _, record := range records {
		found, ok := strings.CutPrefix(strings.TrimSpace(record), "did=")
		if _, err := syntax.ParseDID(found); !ok || err != nil {
			continue
		}
		if did != "" && did != found {
			return "", fmt.Errorf("%w: its DNS records name more than one DID", ErrUnknownHandle)
		}
		did = found
	}
	return did, nil
}

// noSuchName reports whether DNS denies the name that was asked for, and not that of a proxy on the way.
func noSuchName(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "proxyconnect" {
		return false
	}
	dns, ok := errors.AsType[*net.DNSError](err)
	return ok && dns.IsNotFound
}
