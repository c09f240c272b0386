package network

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"

	"github.com/starmirror/starmirror/internal/syntax"
	"github.com/starmirror/starmirror/mst"
)

// The methods of com.atproto.sync that a Client calls.
const (
	getRepo         = "getRepo"
	getLatestCommit = "getLatestCommit"
	getRepoStatus   = "getRepoStatus"
	listRepos       = "listRepos"
	listHosts       = "listHosts"

	syncPath = "/xrpc/com.atproto.sync."
)

func repoTarget(method, did string) string {
	return syncPath + method + "?did=" + url.QueryEscape(did)
}

func (c *Client) aboutRepo(host, method, did string) request {
	return request{
		base: host, target: repoTarget(method, did), method: method, did: did,
		header: c.plainHeader, table: c.hosts, limit: maxSmallBody,
	}
}

// GetRepo returns an export: CAR or STAR-lite, perhaps inside gzip or zstd. Reading
// it fails if the host is too slow, sends without end, or sends what is plainly no repo.
func (c *Client) GetRepo(ctx context.Context, host, did string) (io.ReadCloser, error) {
	r := c.aboutRepo(host, getRepo, did)
	r.header = c.repoHeader
	// With its CIDs and nodes, a CAR of tiny records is several times their size.
	r.limit = min(c.cfg.MaxRepoSize, 1<<56)*8 + 1<<20
	b, err := c.get(ctx, r)
	if err != nil {
		return nil, err
	}
	b.download, b.minSpeed, b.credit = true, c.cfg.MinSpeed, max(exportPatience-b.latency, patience)
	return &export{body: b, client: c}, nil
}

// LatestCommit returns the CID and the rev that host gives for the repo's head.
// One of the two is left out if it is invalid.
func (c *Client) LatestCommit(ctx context.Context, host, did string) (mst.CID, string, error) {
	said, err := c.askAbout(ctx, host, getLatestCommit, did, func(row *repoRow, l Listing) error {
		if l.Active && l.Head.IsZero() && l.Rev == "" {
			return fmt.Errorf("neither the CID %.70q nor the rev %.20q is valid", row.CID, row.Rev)
		}
		return nil
	})
	if err == nil && !said.Active {
		return mst.CID{}, "", &InactiveError{Status: cmp.Or(said.Status, "inactive")}
	}
	return said.Head, said.Rev, err
}

// RepoStatus returns what host says of an account. One that it does not know is "missing".
func (c *Client) RepoStatus(ctx context.Context, host, did string) (Listing, error) {
	said, err := c.askAbout(ctx, host, getRepoStatus, did, func(row *repoRow, l Listing) error {
		// The lexicon has a rev only for an account that is active.
		if _, said := row.active(); !said && l.Rev == "" {
			return errors.New("it does not say whether this account is active")
		}
		return nil
	})
	if inactive, ok := errors.AsType[*InactiveError](err); ok {
		return Listing{DID: did, Status: inactive.Status}, nil
	}
	return said, err
}

// askAbout returns a method's reply about one account, if check finds enough in it.
func (c *Client) askAbout(ctx context.Context, host, method, did string, check func(*repoRow, Listing) error) (Listing, error) {
	var said Listing
	err := c.fetch(ctx, c.aboutRepo(host, method, did), func(data []byte) error {
		var row repoRow
		if err := json.Unmarshal(data, &row); err != nil {
			return err
		}
		said = row.listing()
		if said.DID != did && syntax.DID(said.DID) {
			return fmt.Errorf("it is about another account, %s", said.DID)
		}
		said.DID = did
		return check(&row, said)
	})
	if err != nil {
		return Listing{}, err
	}
	return said, nil
}
