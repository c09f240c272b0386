package network

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"net/url"

	"github.com/starmirror/starmirror/internal/origin"
	"github.com/starmirror/starmirror/internal/syntax"
)

const (
	// maxPageBytes is twenty times a usual page of 1,000 repos, and holds one with the longest DIDs.
	maxPageBytes = 4 << 20

	// maxPageRows leaves room for a host that ignores the limit of 1,000.
	maxPageRows = 25_000

	// maxCursor is above the longest DID, which mirrors use as the cursor.
	maxCursor = 4096
)

// ListRepos returns one page of the accounts on host, without the rows that have no valid DID.
func (c *Client) ListRepos(ctx context.Context, host, cursor string) ([]Listing, string, error) {
	var repos []Listing
	next, err := listPage(ctx, c, c.listing(host, listRepos, cursor), "repos", func(row *repoRow) {
		if syntax.DID(row.did()) {
			repos = append(repos, row.listing())
		}
	})
	if err != nil {
		return nil, "", err
	}
	return repos, next, nil
}

// ListHosts returns one page of the hosts that relay knows and has not banned.
func (c *Client) ListHosts(ctx context.Context, relay, cursor string) ([]string, string, error) {
	var hosts []string
	next, err := listPage(ctx, c, c.listing(relay, listHosts, cursor), "hosts", func(row *struct{ Hostname, Host, Status text }) {
		name := string(cmp.Or(row.Hostname, row.Host))
		base, err := origin.Parse(c.scheme(name) + name)
		// A number or a boolean would pass for a name of one label.
		if err == nil && row.Status != "banned" && !json.Valid([]byte(name)) {
			hosts = append(hosts, base)
		}
	})
	if err != nil {
		return nil, "", err
	}
	return hosts, next, nil
}

// scheme returns the start of the URL for a bare host[:port]. Test networks have no certificates.
func (c *Client) scheme(hostPort string) string {
	name := (&url.URL{Host: hostPort}).Hostname()
	ip, _ := netip.ParseAddr(name)
	if c.cfg.AllowPrivateHosts && (origin.Loopback(name) || ip.IsPrivate()) {
		return "http://"
	}
	return "https://"
}

func (c *Client) listing(host, method, cursor string) request {
	target := syncPath + method + "?limit=1000"
	if cursor != "" {
		target += "&cursor=" + url.QueryEscape(cursor)
	}
	return request{base: host, target: target, method: method, header: c.listHeader, table: c.hosts, limit: maxPageBytes}
}

// listPage visits the well-formed rows under key, and returns the page's cursor.
func listPage[Row any](ctx context.Context, c *Client, r request, key string, visit func(*Row)) (next string, err error) {
	err = c.fetch(ctx, r, func(data []byte) (err error) {
		next, err = parsePage(data, key, visit)
		return err
	})
	return next, err
}

// parsePage decodes row by row, so that one bad row costs no other, and a page of countless tiny ones no memory.
func parsePage[Row any](data []byte, key string, visit func(*Row)) (cursor string, err error) {
	var page struct {
		Cursor, NextCursor, Next text
		SnakeCursor              text `json:"next_cursor"`
		Repos, Accounts, Hosts   json.RawMessage
	}
	if err := json.Unmarshal(data, &page); err != nil {
		return "", err
	}
	cursor = string(cmp.Or(page.Cursor, page.NextCursor, page.SnakeCursor, page.Next))
	if cursor == "false" {
		cursor = ""
	}
	if len(cursor) > maxCursor {
		return "", fmt.Errorf("the cursor is longer than %d bytes", maxCursor)
	}
	items := page.Repos
	if key == "hosts" {
		items = page.Hosts
	} else if items == nil {
		items = page.Accounts
	}
	// A server in Go writes an empty list as null, or leaves it out.
	if items == nil && (cursor != "" || string(bytes.TrimSpace(data)) == "{}") {
		return cursor, nil
	}
	rows := json.NewDecoder(bytes.NewReader(items))
	if first, err := rows.Token(); err != nil || first != nil && first != json.Delim('[') {
		return "", errors.New("it has no list of " + key)
	}
	var row, blank Row
	for n := 0; rows.More(); n++ {
		if n == maxPageRows {
			return "", fmt.Errorf("the page has more than %d rows", maxPageRows)
		}
		row = blank
		if rows.Decode(&row) == nil {
			visit(&row)
		}
	}
	return cursor, nil
}
