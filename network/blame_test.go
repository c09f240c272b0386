package network

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"
)

// An outcome is how and when a repo's download ended.
type outcome struct {
	did string
	due time.Time
	err error
}

// backfill downloads repos the way that a queue does: in order, with each busy one put back.
// It returns those that came to an end within limit, by number.
func (n *network) backfill(count int, limit time.Duration) map[string]outcome {
	var queue []outcome
	for i := range count {
		queue = append(queue, outcome{did: fmt.Sprint(i)})
	}
	ended, end := map[string]outcome{}, time.Now().Add(limit)
	for len(queue) > 0 && time.Now().Before(end) {
		slices.SortStableFunc(queue, func(a, b outcome) int { return a.due.Compare(b.due) })
		time.Sleep(max(time.Until(queue[0].due), time.Until(n.ReadyAt(pds))))
		_, err := n.download(pds, queue[0].did)
		queue[0].due, queue[0].err = time.Now().Add(busyFor(err)), err
		if busyFor(err) == 0 {
			ended[queue[0].did], queue = queue[0], queue[1:]
		}
	}
	return ended
}

// refusing answers 429 to the requests that refused picks.
func refusing(refused func(*http.Request) bool, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if refused(r) {
			reply(429, "", header...)(w, r)
			return
		}
		reply(200, someCAR)(w, r)
	}
}

func isExport(r *http.Request) bool { return r.URL.Path == syncPath+getRepo }

func TestA429ThatFollowsCertainReposIsTheirs(t *testing.T) {
	for _, header := range [][]string{nil, {"Retry-After", "1"}, {"Retry-After", "5"}, {"Retry-After", "3600"}} {
		inNetwork(t, Config{HostRate: 8}, func(t *testing.T, n *network) {
			n.serve("pds.test:443", refusing(func(r *http.Request) bool { return isExport(r) && r.FormValue("did") != "24" }, header...))
			start := time.Now()
			ended := n.backfill(25, time.Hour)
			if o := ended["24"]; len(ended) != 25 || o.err != nil || o.due.Sub(start) > 9*time.Second {
				t.Fatalf("%q: %d ended, the good one after %v of virtual time with %v", header, len(ended), o.due.Sub(start), o.err)
			}
			for did, o := range ended {
				if did != "24" && (o.err == nil || !strings.Contains(o.err.Error(), "keeps refusing this repo")) {
					t.Errorf("%q: repo %s: %v", header, did, o.err)
				}
			}
			if s := n.HostStats()[0]; !s.PausedUntil.IsZero() || s.Requests > 100 {
				t.Errorf("%q: %+v", header, s)
			}
		})
	}
}

func TestARedirectedExportShowsThatOthersAreServed(t *testing.T) {
	inNetwork(t, Config{}, func(t *testing.T, n *network) {
		n.serve("mirror.test:443", reply(200, someCAR))
		n.serve("pds.test:443", func(w http.ResponseWriter, r *http.Request) {
			if r.FormValue("did") == "1" {
				reply(429, "")(w, r)
				return
			}
			reply(302, "", "Location", "https://mirror.test/")(w, r)
		})
		if ended := n.backfill(2, time.Minute); ended["0"].err != nil || ended["1"].err == nil {
			t.Errorf("%+v", ended)
		}
	})
}

func TestARepoThatIsAlwaysRefusedFailsWithNoOtherToCompare(t *testing.T) {
	inNetwork(t, Config{}, func(t *testing.T, n *network) {
		n.serve("pds.test:443", refusing(isExport))
		if o := n.backfill(1, time.Hour)["0"]; o.err == nil || n.requests() > 25 {
			t.Errorf("%v, after %d requests", o.err, n.requests())
		}
	})
}

func TestALimitOfTheHostFailsNoRepoAndCostsFewRequests(t *testing.T) {
	everything := func(*http.Request) bool { return true }
	for name, c := range map[string]struct {
		covers  func(*http.Request) bool
		witness bool
		header  []string
		most    int32
	}{
		"bare":                   {everything, false, nil, 12},
		"with a time":            {everything, true, []string{"Retry-After", "300"}, 2},
		"exports":                {isExport, true, []string{"Retry-After", "300"}, 2},
		"exports, bare":          {isExport, true, nil, 12},
		"a quota":                {isExport, false, []string{"RateLimit-Remaining", "0", "RateLimit-Reset", "300"}, 1},
		"exports from the start": {isExport, false, []string{"Retry-After", "300"}, maxSearch + 1},
	} {
		inNetwork(t, Config{HostRate: 8}, func(t *testing.T, n *network) {
			var refusals atomic.Int32
			end := time.Now().Add(5 * time.Minute)
			n.serve("pds.test:443", refusing(func(r *http.Request) bool {
				first := c.witness && n.requests() == 1
				return !first && time.Now().Before(end) && c.covers(r) && refusals.Add(1) > 0
			}, c.header...))
			wantAll(t, name, n.backfill(100, time.Hour), 100)
			if refusals.Load() > c.most {
				t.Errorf("%s: %d requests were refused", name, refusals.Load())
			}
		})
	}
}

func TestARateBelowOursFailsNoRepo(t *testing.T) {
	for _, perSecond := range []rate.Limit{0.5, 3, 6, 7.9} {
		inNetwork(t, Config{HostRate: 8}, func(t *testing.T, n *network) {
			bucket := rate.NewLimiter(perSecond, 10)
			n.serve("pds.test:443", refusing(func(*http.Request) bool { return !bucket.Allow() }))
			wantAll(t, fmt.Sprint(perSecond, " a second"), n.backfill(300, 24*time.Hour), 300)
		})
	}
}

func wantAll(t *testing.T, name string, ended map[string]outcome, count int) {
	t.Helper()
	for did, o := range ended {
		if o.err != nil {
			t.Fatalf("%s: repo %s failed: %v", name, did, o.err)
		}
	}
	if len(ended) != count {
		t.Errorf("%s: %d repos were downloaded", name, len(ended))
	}
}
