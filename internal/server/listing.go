package server

import (
	"cmp"
	"slices"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/store"
)

// maxScanned bounds the heads that one page looks at, since most may be ones that it leaves out.
const maxScanned = 10_000

// A listing is a page of rows in DID order. It has every row up to its cursor, or to the end if it has none.
type listing struct {
	Cursor string `json:"cursor,omitempty"`
	Repos  []row  `json:"repos"`
}

// A row of listReposByCollection has only the DID.
type row struct {
	DID    string `json:"did"`
	Head   string `json:"head,omitempty"`
	Rev    string `json:"rev,omitempty"`
	Active *bool  `json:"active,omitempty"`
	Status string `json:"status,omitempty"`
}

func (s *Server) listRepos(c *call) error {
	set := store.Followed
	if s.cfg.Settings.All {
		set = store.All
	}
	read := func(after string, limit int) ([]store.Head, string, error) {
		return s.cfg.Store.Heads(set, after, limit)
	}
	return s.list(c, c.query.limit(500, 1000), read, s.repoRow)
}

// zeroTID sorts before every real rev.
const zeroTID = "2222222222222"

func (s *Server) repoRow(h *store.Head) (r row, listed bool) {
	st := s.cfg.Mirror.Standing(h)
	active := st.Status == ""
	if unacknowledged(st) || active && h.Slot == 0 {
		return row{}, false
	}
	r = row{DID: h.DID, Head: h.CommitCID().String(), Rev: h.Rev, Active: &active, Status: st.Status}
	if st.Waiting != "" {
		r.Status = "desynchronized"
	}
	if h.Slot == 0 {
		// The lexicon demands both fields, and clients that validate would refuse the whole page.
		r.Head, r.Rev = mst.EmptyRoot().String(), zeroTID
	}
	return r, true
}

func (s *Server) listReposByCollection(c *call) error {
	collection := c.query.required("collection", asNSID)
	read := func(after string, limit int) ([]store.Head, string, error) {
		return s.cfg.Store.HeadsWith(collection, after, limit)
	}
	return s.list(c, c.query.limit(500, 2000), read, func(h *store.Head) (row, bool) {
		return row{DID: h.DID}, s.cfg.Mirror.Standing(h).Served()
	})
}

type headReader func(after string, limit int) (heads []store.Head, next string, err error)

func (s *Server) list(c *call, limit int, read headReader, rowOf func(*store.Head) (row, bool)) error {
	after := c.query.optional("cursor", asCursor)
	if c.query.err != nil {
		return c.query.err
	}
	if s.cfg.Mirror.Restoring() {
		return stillRestoring()
	}
	parts, err := askPeers(s, c, func(part *listing) bool { return part.Repos != nil && (part.Cursor == "" || part.Cursor > after) })
	if err != nil {
		return err
	}
	local, err := s.scan(c, after, limit, read, rowOf)
	if err != nil {
		return err
	}
	return c.reply(merge(append(parts, local), limit))
}

// scan returns this node's part of a page. It may have rows to spare.
func (s *Server) scan(c *call, after string, limit int, read headReader, rowOf func(*store.Head) (row, bool)) (listing, error) {
	if err := s.cores.Acquire(c.ctx, 1); err != nil {
		return listing{}, err
	}
	defer s.cores.Release(1)
	page := listing{Cursor: after}
	for scanned := 0; scanned < maxScanned && len(page.Repos) < limit; {
		heads, next, err := read(page.Cursor, max(limit-len(page.Repos), min(scanned, 512)))
		if err != nil {
			return listing{}, err
		}
		for i := range heads {
			if r, listed := rowOf(&heads[i]); listed {
				page.Repos = append(page.Repos, r)
			}
		}
		scanned += len(heads)
		if page.Cursor = next; next == "" {
			break
		}
	}
	return page, nil
}

// merge joins parts into one page. It ends at the lowest cursor, past which some part's rows are not known.
func merge(parts []listing, limit int) listing {
	page := listing{Repos: []row{}}
	for _, part := range parts {
		page.Repos = append(page.Repos, part.Repos...)
		if part.Cursor != "" && (page.Cursor == "" || part.Cursor < page.Cursor) {
			page.Cursor = part.Cursor
		}
	}
	slices.SortFunc(page.Repos, func(a, b row) int { return cmp.Compare(a.DID, b.DID) })
	page.Repos = slices.DeleteFunc(page.Repos, func(r row) bool { return page.Cursor != "" && r.DID > page.Cursor })
	if len(page.Repos) > limit {
		page.Repos, page.Cursor = page.Repos[:limit], page.Repos[limit-1].DID
	}
	return page
}
