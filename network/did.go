package network

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/mr-tron/base58"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/origin"
)

// Resolve fetches the document of a did:plc or did:web, and returns what it says of the account.
func (c *Client) Resolve(ctx context.Context, did string) (Identity, error) {
	_, id, err := c.Document(ctx, did)
	return id, err
}

// Document is like Resolve, and also returns the document as it was sent.
func (c *Client) Document(ctx context.Context, did string) (json.RawMessage, Identity, error) {
	fail := func(err error) (json.RawMessage, Identity, error) {
		return nil, Identity{}, fmt.Errorf("resolving %s: %w", printable(did), err)
	}
	r, err := c.locate(did)
	if err != nil {
		return fail(err)
	}
	var (
		raw json.RawMessage
		doc document
	)
	err = c.fetch(ctx, r, func(data []byte) error {
		raw = data
		return doc.parse(data, did)
	})
	e, fromDirectory := statusOf(err), r.table == c.directory
	switch {
	case e.Code == http.StatusNotFound && fromDirectory && strings.Contains(strings.ToLower(e.Message), "did not available"):
		return fail(ErrTombstoned)
	case e.Code == http.StatusGone && (fromDirectory || !e.redirected): // whoever holds the domain speaks for a did:web
		return fail(ErrTombstoned)
	case e.page && fromDirectory: // it is a proxy's
		return fail(err)
	case e.Code == http.StatusNotFound || e.Code == http.StatusGone:
		return fail(ErrUnknownDID)
	case strings.HasPrefix(did, "did:web:") && noSuchName(err):
		return fail(fmt.Errorf("%w: %w", ErrUnknownDID, err))
	case err != nil:
		return fail(err)
	}
	id, err := doc.identity()
	if err != nil {
		return fail(fmt.Errorf("%w: %w", ErrUnknownDID, err))
	}
	return raw, id, nil
}

// locate returns the request for a DID's document.
func (c *Client) locate(did string) (request, error) {
	if _, err := syntax.ParseDID(did); err != nil {
		return request{}, fmt.Errorf("%w: its syntax is invalid", ErrUnknownDID)
	}
	r := request{header: c.plainHeader, limit: maxSmallBody, optional: true}
	if id, ok := strings.CutPrefix(did, "did:plc:"); ok && !strings.ContainsAny(id, "%:.") {
		r.base, r.target, r.table = c.cfg.PLC, "/"+did, c.directory
		return r, nil
	}
	name, ok := strings.CutPrefix(did, "did:web:")
	if !ok {
		return request{}, fmt.Errorf("%w: it is neither a did:plc nor a did:web", ErrUnknownDID)
	}
	r.target, r.table = "/.well-known/did.json", c.hosts
	if _, err := syntax.ParseHandle(name); err == nil {
		r.base = "https://" + name
		return r, nil
	}
	hostPort := strings.NewReplacer("%3A", ":", "%3a", ":").Replace(name)
	host, _, _ := strings.Cut(hostPort, ":")
	base, err := origin.Parse("http://" + hostPort)
	switch {
	case err != nil || strings.Contains(name, ":") || !origin.Loopback(host):
		return request{}, fmt.Errorf("%w: a did:web must be a domain name, without port or path", ErrUnknownDID)
	case !c.cfg.AllowPrivateHosts:
		return request{}, fmt.Errorf("it names this machine: %w", ErrPrivateHost)
	}
	r.base = base
	return r, nil
}

// A document has the parts of a DID document that atproto uses.
type document struct {
	ID                 text
	AlsoKnownAs        list[text]
	VerificationMethod list[struct{ ID, Type, Controller, PublicKeyMultibase text }]
	Service            list[struct{ ID, Type, ServiceEndpoint, Endpoint text }]
}

func (d *document) parse(data []byte, did string) error {
	if err := json.Unmarshal(data, d); err != nil {
		return fmt.Errorf("not a DID document: %w", err)
	}
	// Where it was found says whose it is, so it needs no id if it is clearly a document.
	if d.ID == "" && len(d.VerificationMethod) > 0 {
		d.ID = text(did)
	}
	if string(d.ID) != did {
		return fmt.Errorf("the document's id is %q", d.ID)
	}
	return nil
}

// names reports whether the id of an entry is the fragment, in full or for short.
func names(id text, fragment string) bool {
	return strings.HasSuffix("#"+string(id), "#"+fragment)
}

func (d *document) identity() (id Identity, err error) {
	if id.Key, err = d.key(); err != nil {
		return Identity{}, err
	}
	if id.Host, err = d.host(); err != nil {
		return Identity{}, err
	}
	for _, uri := range d.AlsoKnownAs {
		if name, ok := strings.CutPrefix(string(uri), "at://"); ok {
			if handle, err := syntax.ParseHandle(name); err == nil {
				id.Handle = handle.Normalize().String()
				break
			}
		}
	}
	return id, nil
}

func (d *document) key() (commit.Key, error) {
	for _, m := range d.VerificationMethod {
		if names(m.ID, "atproto") && cmp.Or(m.Controller, d.ID) == d.ID {
			if key, err := parseKey(string(m.Type), strings.TrimPrefix(string(m.PublicKeyMultibase), "did:key:")); err == nil {
				return key, nil
			}
		}
	}
	return commit.Key{}, errors.New("its document has no valid #atproto key")
}

func parseKey(kind, multibase string) (commit.Key, error) {
	// Decoding base58 takes quadratic time, and the longest key has 90 characters.
	digits, ok := strings.CutPrefix(multibase, "z")
	if !ok || len(digits) > 128 {
		return commit.Key{}, errors.New("not a key in base58")
	}
	// A Multikey names its own curve, whatever type it is given.
	if key, err := commit.ParseKey("did:key:" + multibase); err == nil {
		return key, nil
	}
	point, err := base58.Decode(digits)
	if err != nil {
		return commit.Key{}, err
	}
	var key atcrypto.PublicKey
	switch kind {
	case "EcdsaSecp256k1VerificationKey2019":
		key, err = atcrypto.ParsePublicUncompressedBytesK256(point)
	case "EcdsaSecp256r1VerificationKey2019":
		key, err = atcrypto.ParsePublicUncompressedBytesP256(point)
	default:
		err = errors.New("unknown type of key")
	}
	if err != nil {
		return commit.Key{}, err
	}
	return commit.ParseKey(key.DIDKey())
}

func (d *document) host() (string, error) {
	for _, s := range d.Service {
		if names(s.ID, "atproto_pds") && (s.Type == "" || s.Type == "AtprotoPersonalDataServer") {
			endpoint := string(cmp.Or(s.ServiceEndpoint, s.Endpoint))
			base, err := origin.Parse(endpoint)
			if err != nil {
				return "", fmt.Errorf("its PDS %q %w", printable(endpoint), err)
			}
			return base, nil
		}
	}
	return "", errors.New("its document names no PDS")
}
