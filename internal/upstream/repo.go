package upstream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"

	"github.com/starmirror/starmirror/internal/syntax"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/mst"
)

func (c *Client) aboutRepo(host, method, did string) request {
	return request{
		base: host, target: "/xrpc/com.atproto.sync." + method + "?did=" + url.QueryEscape(did),
		header: c.plainHeader, table: c.hosts, limit: maxSmallBody, oneRepo: true,
	}
}

// GetRepo returns an export as the host sent it: CAR or STAR-lite, perhaps compressed.
// Reading it fails if the host is too slow or sends without end.
func (c *Client) GetRepo(ctx context.Context, host, did string) (io.ReadCloser, error) {
	r := c.aboutRepo(host, "getRepo", did)
	r.header = c.repoHeader
	// With its CIDs and nodes, a CAR of tiny records is several times their size.
	r.limit = min(c.cfg.MaxRepoSize, 1<<56)*8 + 1<<20
	b, err := c.get(ctx, r)
	if err != nil {
		return nil, inactive(err)
	}
	b.download, b.minSpeed = true, c.cfg.MinSpeed
	return b, nil
}

// LatestCommit returns the CID and the rev that host gives for the repo's head.
func (c *Client) LatestCommit(ctx context.Context, host, did string) (mst.CID, string, error) {
	var (
		reply struct{ CID, Rev string }
		cid   mst.CID
	)
	err := c.fetch(ctx, c.aboutRepo(host, "getLatestCommit", did), func(data []byte) (err error) {
		if err := json.Unmarshal(data, &reply); err != nil {
			return err
		}
		if !syntax.TID(reply.Rev) {
			return fmt.Errorf("the rev %q is not a TID", reply.Rev)
		}
		cid, err = mst.ParseCID(reply.CID)
		return err
	})
	if err != nil {
		return mst.CID{}, "", inactive(err)
	}
	return cid, reply.Rev, nil
}

// RepoStatus returns what host says of an account. One that it does not know is "deleted".
func (c *Client) RepoStatus(ctx context.Context, host, did string) (mirror.Listing, error) {
	var row repoRow
	err := c.fetch(ctx, c.aboutRepo(host, "getRepoStatus", did), func(data []byte) error {
		if err := json.Unmarshal(data, &row); err != nil {
			return err
		}
		if row.DID != did || row.Active == nil {
			return errors.New("it does not say whether this account is active")
		}
		return nil
	})
	if gone, ok := errors.AsType[*mirror.InactiveError](inactive(err)); ok {
		return mirror.Listing{DID: did, Status: gone.Status}, nil
	} else if err != nil {
		return mirror.Listing{}, unsupported(err)
	}
	return row.listing(), nil
}
