package upstream

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/starmirror/starmirror/internal/syntax"
	"github.com/starmirror/starmirror/internal/upstream/origin"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/mst"
)

const (
	// maxPageBytes is twenty times a usual page of 1,000 repos, and holds one with the longest DIDs.
	maxPageBytes = 4 << 20

	// maxPageRows leaves room for a host that ignores the limit of 1,000.
	maxPageRows = 25_000

	// maxCursor is above the longest DID, which mirrors use as the cursor.
	maxCursor = 4096

	maxStatus = 32
)

// ListRepos returns one page of the accounts on host, without the rows that are invalid.
func (c *Client) ListRepos(ctx context.Context, host, cursor string) ([]mirror.Listing, string, error) {
	var repos []mirror.Listing
	next, err := listPage(ctx, c, c.listing(host, "listRepos", cursor), "repos", func(row *repoRow) {
		if syntax.DID(row.DID) {
			repos = append(repos, row.listing())
		}
	})
	if err != nil {
		return nil, "", unsupported(err)
	}
	return repos, next, nil
}

// ListHosts returns one page of the hosts that relay knows and has not banned.
func (c *Client) ListHosts(ctx context.Context, relay, cursor string) ([]string, string, error) {
	var hosts []string
	r := c.listing(relay, "listHosts", cursor)
	r.optional = true
	next, err := listPage(ctx, c, r, "hosts", func(row *struct{ Hostname, Status string }) {
		if base, err := origin.Parse(c.scheme(row.Hostname) + row.Hostname); err == nil && row.Status != "banned" {
			hosts = append(hosts, base)
		}
	})
	if err != nil {
		// A PDS may want a login before it forwards an unknown method to its app view.
		return nil, "", unsupported(err, http.StatusBadRequest, http.StatusUnauthorized, http.StatusNotFound)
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
	target := "/xrpc/com.atproto.sync." + method + "?limit=1000"
	if cursor != "" {
		target += "&cursor=" + url.QueryEscape(cursor)
	}
	return request{base: host, target: target, header: c.listHeader, table: c.hosts, limit: maxPageBytes}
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
		Cursor       string
		Repos, Hosts json.RawMessage
	}
	if err := json.Unmarshal(data, &page); err != nil {
		return "", err
	}
	if len(page.Cursor) > maxCursor {
		return "", fmt.Errorf("the cursor is longer than %d bytes", maxCursor)
	}
	list := page.Repos
	if key == "hosts" {
		list = page.Hosts
	}
	rows := json.NewDecoder(bytes.NewReader(list))
	// A server in Go writes an empty list as null.
	if first, err := rows.Token(); err != nil || first != nil && first != json.Delim('[') {
		return "", errors.New("it has no list of " + key)
	}
	var row, blank Row
	for n := 0; rows.More(); n++ {
		if n == maxPageRows {
			return "", fmt.Errorf("the page has more than %d rows", maxPageRows)
		}
		if row = blank; rows.Decode(&row) == nil {
			visit(&row)
		}
	}
	return page.Cursor, nil
}

// A repoRow is a row of listRepos or the reply of getRepoStatus.
type repoRow struct {
	DID    string `json:"did"`
	Head   string `json:"head"`
	Rev    string `json:"rev"`
	Active *bool  `json:"active"`
	Status string `json:"status"`
}

// listing leaves out a head or a rev that is invalid: they are only hints, and the account is still there.
func (r *repoRow) listing() mirror.Listing {
	l := mirror.Listing{DID: r.DID, Active: r.Active == nil || *r.Active}
	if syntax.TID(r.Rev) {
		l.Rev = r.Rev
	}
	if head, err := mst.ParseCID(r.Head); err == nil {
		l.Head = head
	}
	if !l.Active {
		l.Status = statusWord(r.Status)
	}
	return l
}

// statusWord makes a status safe to store and show. Hosts may use values that we don't know.
func statusWord(status string) string {
	if len(status) > maxStatus {
		status = strings.Clone(status[:maxStatus])
	}
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' {
			return r
		}
		return '_'
	}, status)
}
