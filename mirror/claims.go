package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/store"
)

// A latest is a host's unsigned word on its newest commit. The CID is zero if it gave only a rev.
type latest struct {
	cid mst.CID
	rev string
}

// claims is what a host's methods say of an active account. Each may be absent or out of date.
type claims struct {
	latest               latest // by getLatestCommit
	statusRev, listedRev string
}

// differing leaves out the claims that agree with our copy, or add nothing to getLatestCommit's.
func (c claims) differing(h *store.Head) claims {
	d := c
	if c.latest.cid == h.CommitCID() || c.latest.cid.IsZero() && c.latest.rev == h.Rev {
		d.latest = latest{}
	}
	if c.statusRev == h.Rev || c.statusRev == c.latest.rev {
		d.statusRev = ""
	}
	// A row is old by the time that it is used.
	if c.listedRev <= max(h.Rev, c.latest.rev, c.statusRev) {
		d.listedRev = ""
	}
	return d
}

func (c claims) digest() uint64 {
	if c == (claims{}) {
		return 0
	}
	sum := fnv.New64a()
	fmt.Fprintf(sum, "%x %q %q %q", c.latest.cid[:], c.latest.rev, c.statusRev, c.listedRev)
	return sum.Sum64()
}

// newest returns the claim to act on: the newest that differs from our copy and that no download has disproved.
func (c claims) newest(h *store.Head, need needs) latest {
	d := c.differing(h)
	switch rev := max(d.statusRev, d.listedRev); {
	case d == claims{} || d.digest() == h.Disproved && need&needRepair == 0:
		if c.latest.cid.IsZero() {
			return latest{rev: h.Rev}
		}
		return latest{h.CommitCID(), h.Rev}
	case rev > d.latest.rev:
		return latest{rev: rev}
	}
	return d.latest
}

// vouchFor reports whether the host stands by an export that is not newer than our copy.
func (c claims) vouchFor(cid mst.CID, rev string, h *store.Head) bool {
	named := cmp.Or(c.statusRev, c.latest.rev)
	switch {
	case c.latest.cid == cid:
		return true
	case named == rev:
		return rev != h.Rev || c.latest.cid != h.CommitCID()
	}
	// After an import, a host names a rev that no commit has.
	return c.latest.cid.IsZero() && named != h.Rev && h.Job.Attempts >= patientAttempts
}

// patientAttempts is how often a job fails before it does without a method that gives no answer.
const patientAttempts = 3

// askHost asks about the account by the cheap methods. It fails with an *InactiveError
// if any of them withdraws the account, or if none knows it.
func (j *job) askHost(ctx context.Context) (c claims, err error) {
	j.counts.looks.Add(1)
	said, statusErr := j.askStatus(ctx)
	if final(statusErr) {
		return c, statusErr
	}
	c.statusRev = said.Rev
	if j.head.Row.Host == j.hostLane(j.head.Host) {
		c.listedRev = j.head.Row.Rev
	}
	c.latest.cid, c.latest.rev, err = j.cfg.Hosts.LatestCommit(ctx, j.head.Host, j.did)
	switch {
	case final(err):
		return c, err
	case absent(statusErr) && err == nil || statusErr == nil && absent(err):
		return c, j.askExport(ctx)
	case absent(statusErr):
		return c, statusErr
	case statusErr == nil:
		return c, nil
	case errors.Is(err, ErrUnsupported) || err == nil && j.needsStatus(statusErr):
		return c, statusErr
	}
	return c, err
}

// needsStatus reports whether to try again before a repo is shown on the word of methods
// that some hosts answer for an inactive account too.
func (j *job) needsStatus(failure error) bool {
	shown := j.head.Slot != 0 && j.head.HostStatus == "" && !j.head.Unconfirmed
	return !shown && !errors.Is(failure, ErrUnsupported) && j.head.Job.Attempts < patientAttempts
}

// absent reports whether a method does not know the account.
func absent(err error) bool {
	inactive, ok := errors.AsType[*InactiveError](err)
	return ok && inactive.Status == store.StatusMissing
}

// final reports whether no other method need be asked.
func final(err error) bool { return err != nil && !isFault(err) && !absent(err) }

// askStatus asks getRepoStatus, and the listing where that fails or the two have disagreed.
func (j *job) askStatus(ctx context.Context) (Listing, error) {
	h := &j.head
	said, err := j.cfg.Hosts.RepoStatus(ctx, h.Host, j.did)
	var row store.Row
	if h.Row.Host == j.hostLane(h.Host) {
		row = h.Row
	}
	failed := err != nil && isFault(err)
	if row.Inactive && (failed || said.Active) || failed && (h.Followed() || h.HostStatus != "") {
		switch listed, listErr := j.findRow(ctx, row.Cursor); {
		case listErr == nil && listed.DID != "" && (failed || !listed.Active):
			said, err = listed, nil
		case listErr != nil && failed && row.Inactive:
			said, err = Listing{Status: h.HostStatus}, nil
		}
	}
	if err == nil && !said.Active {
		err = &InactiveError{Status: said.Status}
	}
	return said, err
}

// maxSearchPages covers every host but the largest, for which the stored cursor finds the page.
const maxSearchPages = 4

// findRow returns the account's row of its host's listing, or a zero one.
func (j *job) findRow(ctx context.Context, cursor string) (Listing, error) {
	for range maxSearchPages {
		rows, next, err := j.cfg.Hosts.ListRepos(ctx, j.head.Host, cursor)
		for _, row := range rows {
			if row.DID == j.did {
				return row, nil
			}
		}
		if err != nil || next == "" || next == cursor {
			return Listing{}, err
		}
		cursor = next
	}
	return Listing{}, nil
}

// askExport settles whether the host has the account, and reads none of it.
func (j *job) askExport(ctx context.Context) error {
	body, err := j.cfg.Hosts.GetRepo(ctx, j.head.Host, j.did)
	if err != nil {
		return err
	}
	return body.Close()
}

// checkActive comes before a first download, as some hosts export an inactive account.
func (j *job) checkActive(ctx context.Context) error {
	if row := j.head.Row; row.Host == j.hostLane(j.head.Host) && !row.Inactive {
		return nil
	}
	_, err := j.askStatus(ctx)
	if final(err) || err != nil && !absent(err) && j.needsStatus(err) {
		return err
	}
	return nil
}
