package mirror

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/store"
)

// Limits on listings. The network has 6,000 hosts, the largest host half a
// million accounts, and the relay's listing 19 million.
const (
	maxHosts       = 100_000
	maxHostRepos   = 5_000_000
	maxRelayRepos  = 500_000_000
	maxBarrenPages = 16
	// Past thinPages, a listing must average minRowsPerPage. We ask for 1,000.
	thinPages      = 1000
	minRowsPerPage = 20
	// A host's listing may take six hours, or ten minutes while another round is waiting.
	listingTicks        = 6 * 3600
	hurriedListingTicks = 600
	parallelListings    = 32
	maxListingRetries   = 5
	// Most listed hosts are gone for good, so one that has given nothing gets fewer tries.
	maxFirstPageRetries = 3
)

// A walk is how far one host's listing has come.
type walk struct {
	Round  uint64 `json:"round"`
	Cursor string `json:"cursor"`
	Pages  int64  `json:"pages"`
	Rows   int64  `json:"rows"`
	// Barren counts the pages that were empty or began as an earlier one did.
	Barren int `json:"barren"`
	// The cursor and first row of the last page whose number is a power of two.
	// Any cycle comes back to one of these.
	MarkCursor string `json:"markCursor"`
	MarkRow    string `json:"markRow"`
	Done       bool   `json:"done"`
	// Complete says that the host itself ended the listing.
	Complete bool `json:"complete"`
}

// advance takes in one page, and ends a listing that would not end by itself.
func (w *walk) advance(rows int, first, next string, maxRows int64) {
	w.Pages++
	w.Rows += int64(rows)
	if rows == 0 || first == w.MarkRow {
		w.Barren++
	}
	// Some servers end with an empty page that keeps the cursor. With rows, that is a fault.
	w.Complete = next == "" || next == w.Cursor && rows == 0
	w.Done = w.Complete || next == w.Cursor || next == w.MarkCursor || w.Barren > maxBarrenPages || w.Rows >= maxRows ||
		w.Pages > thinPages+w.Rows/minRowsPerPage
	if w.Cursor = next; w.Pages&(w.Pages-1) == 0 {
		w.MarkCursor, w.MarkRow = next, first
	}
}

// list walks the relay's listing and those of its hosts, and reports whether the
// relay's was complete, and whether it answered at all.
func (r *reconciler) list(ctx context.Context, current round) (complete, answered bool, err error) {
	g, ctx := errgroup.WithContext(ctx)
	// A turn is one page, so a slow host holds up no more than its own listing.
	turns := make(chan struct{}, parallelListings)
	r.mu.Lock()
	r.hosts, r.hostsDone, r.listed = 1, 0, 0
	r.mu.Unlock()
	var relay walk
	g.Go(func() (err error) {
		relay, err = r.listRepos(ctx, current, r.cfg.Relay, turns)
		return err
	})
	hosts, failure := r.listHosts(ctx)
	r.mu.Lock()
	r.hosts += len(hosts)
	r.mu.Unlock()
	// Bounds the goroutines. Most of them sleep between retries.
	walking := make(chan struct{}, 32*parallelListings)
	for _, host := range hosts {
		walking <- struct{}{}
		g.Go(func() error {
			defer func() { <-walking }()
			_, err := r.listRepos(ctx, current, host, turns)
			return err
		})
	}
	err = g.Wait()
	return relay.Complete, len(hosts) > 0 || relay.Pages > 0 && (failure == nil || errors.Is(failure, ErrUnsupported)), err
}

func (r *reconciler) listHosts(ctx context.Context) (hosts []string, err error) {
	for w := new(walk); !w.Done; {
		var page []string
		var next string
		err = r.retry(ctx, r.cfg.Relay, w, func() (err error) {
			page, next, err = r.cfg.Hosts.ListHosts(ctx, r.cfg.Relay, w.Cursor)
			return err
		})
		if err != nil {
			break
		}
		hosts = append(hosts, page...)
		w.advance(len(page), append(page, "")[0], next, maxHosts)
	}
	slices.Sort(hosts)
	return slices.DeleteFunc(slices.Compact(hosts), func(host string) bool { return host == r.cfg.Relay }), err
}

// listRepos walks one listing from where it stopped. A host's failure only ends it.
func (r *reconciler) listRepos(ctx context.Context, current round, host string, turns chan struct{}) (w walk, err error) {
	note := store.Note[walk]("listing " + host)
	w, err = note.Load(r.store)
	if w.Round != current.Number {
		w = walk{Round: current.Number}
	}
	r.progress(0, w.Rows)
	maxRows := int64(maxHostRepos)
	if host == r.cfg.Relay {
		maxRows = maxRelayRepos
	}
	for start := time.Now(); !w.Done && err == nil && (host == r.cfg.Relay || time.Since(start) < r.listingTime()); {
		var rows []Listing
		var next string
		var asked time.Time
		failure := r.retry(ctx, host, &w, func() (err error) {
			turns <- struct{}{}
			defer func() { <-turns }()
			asked = time.Now()
			rows, next, err = r.cfg.Hosts.ListRepos(ctx, host, w.Cursor)
			return err
		})
		if failure != nil {
			break
		}
		start := time.Now()
		for _, row := range rows {
			if err := r.compareRow(current, host, w.Cursor, row, asked); err != nil {
				return w, err
			}
		}
		r.progress(0, int64(len(rows)))
		w.advance(len(rows), append(rows, Listing{})[0].DID, next, maxRows)
		if err = note.Save(r.store, w); err == nil {
			err = r.rest(ctx, current, time.Since(start))
		}
	}
	r.progress(1, 0)
	if err == nil {
		err = ctx.Err()
	}
	return w, err
}

// listingTime keeps one host from holding up the round.
func (r *reconciler) listingTime() time.Duration {
	if r.current().Owed {
		return r.ticks(hurriedListingTicks)
	}
	return min(r.ticks(listingTicks), max(cmp.Or(r.cfg.AuditInterval, r.ticks(listingTicks)), r.ticks(hurriedListingTicks)))
}

func (r *reconciler) progress(hosts int, rows int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hostsDone += hosts
	r.listed += rows
}

// retry asks for one page until it comes, or the host has had its tries.
func (r *reconciler) retry(ctx context.Context, host string, w *walk, ask func() error) error {
	tries := maxListingRetries
	if w.Pages == 0 && host != r.cfg.Relay {
		tries = maxFirstPageRetries
	}
	for n, start := 1, time.Now(); ; n++ {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		err := ask()
		if err == nil || errors.Is(err, ErrUnsupported) {
			return err
		}
		wait := min(backoff(r.cfg.Tick, n), r.ticks(300))
		if busy := new(BusyError); errors.As(err, &busy) {
			wait = max(wait, min(time.Until(busy.Until), r.ticks(300)))
		}
		overdue := r.cfg.AuditInterval > 0 && time.Since(start)+wait > r.cfg.AuditInterval/2
		if overdue || n >= tries {
			r.log.Warn("gave up on a listing until the next reconciliation", zap.String("host", host), zap.Error(err))
			return err
		}
		_ = sleep(ctx, wait, nil)
	}
}

// compareRow holds one row of a listing against the head. A row is only ever a reason to ask.
func (r *reconciler) compareRow(current round, host, cursor string, row Listing, asked time.Time) error {
	if !r.cfg.Owns(row.DID) {
		return nil
	}
	return r.update(row.DID, func(w *worker, h *store.Head) error {
		if !w.wants(h) {
			return nil
		}
		own, relay := host == h.Host, host == r.cfg.Relay
		if relay && row.Active {
			h.RelayRound, h.OnRelay = current.Number, true
			w.batch.Save(h)
		}
		if own {
			h.HostRound = current.Number
			w.batch.Save(h)
		}
		// Until the DID is resolved, any host's row may be the one that counts.
		if own || h.Host == "" && (!relay || h.Row.Host == 0) {
			w.noteRow(h, r.hostLane(host), cursor, row)
		}
		if h.Slot == 0 && h.Status() == "" {
			if h.Job.Need == 0 {
				h.Job.Rev = row.Rev
				w.request(h, needIdentity|needLook, routine)
			}
			return nil
		}
		if !own && !relay && h.Resolved.After(current.Started) {
			return nil // we know where it lives, and a stranger's rows must not cost a look-up each
		}
		if need := disagreement(h, row, own, relay); need != 0 {
			w.request(h, need|current.patience(), own && h.Slot != 0)
		} else if own && row.Active && !h.Unconfirmed && h.RelayRound == current.Number {
			h.Confirmed = later(h.Confirmed, asked)
		}
		return nil
	})
}

// noteRow stores what a later job may need of a host's row.
func (w *worker) noteRow(h *store.Head, lane uint32, cursor string, row Listing) {
	const maxStoredCursor = 256
	h.Row = store.Row{Host: lane, Inactive: !row.Active}
	if !row.Active && len(cursor) <= maxStoredCursor {
		h.Row.Cursor = cursor
	}
	if h.Slot != 0 && row.Rev > h.Rev {
		h.Row.Rev = row.Rev
	}
	if row.Active && h.Slot != 0 && row.Rev == h.Rev && !row.Head.IsZero() && row.Head != h.CommitCID() {
		h.Job.Commit = row.Head // a fork, which a rev alone would not show
	}
	w.batch.Save(h)
}

// disagreement returns what to ask, given a row from the account's own host, the relay or another host.
func disagreement(h *store.Head, row Listing, own, relay bool) needs {
	otherCommit := row.Rev != h.Rev
	if !row.Head.IsZero() {
		otherCommit = row.Head != h.CommitCID()
	}
	switch {
	case own && row.Active == (h.HostStatus != ""):
		return needLook
	case relay && row.Active && h.RelayStatus != "":
		return needLook | needRelay
	case relay && !row.Active && h.Status() == "":
		return needRelay
	case !row.Active:
		return 0
	case own && (h.Unconfirmed || h.WasGone || otherCommit && !withheld(h)):
		return needLook
	case own:
		return 0
	case relay && row.Rev <= h.Rev && h.HostStatus == "":
		return 0
	}
	return needIdentity | needLook // it may have moved
}
