package server

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/starmirror/starmirror/internal/config"
)

// A client is who a request counts against.
type client struct {
	// addr is an IPv4 address, or the start of an IPv6 /64, since one subscriber has all of that.
	addr netip.Addr
	// exempt marks a client on this machine, which has no limits of its own.
	exempt bool
}

type clientKey struct{}

// clientOf returns the client of a request's context. Without one, the caller is the daemon itself.
func clientOf(ctx context.Context) client {
	if c, ok := ctx.Value(clientKey{}).(client); ok {
		return c
	}
	return client{exempt: true}
}

// maxClients bounds a table of rates. A client that drops out starts afresh.
const maxClients = 1 << 16

// A rateTable has a token bucket for each recent client.
type rateTable struct {
	limit   rate.Limit
	burst   int
	buckets *lru.Cache[netip.Addr, *rate.Limiter]
}

func newRateTable(perSecond float64, burst int) *rateTable {
	buckets, _ := lru.New[netip.Addr, *rate.Limiter](maxClients) // fails only for a size below 1
	return &rateTable{rate.Limit(perSecond), burst, buckets}
}

// take spends one of the client's tokens, or returns how long it is until there is one.
func (t *rateTable) take(c client) (wait time.Duration) {
	if c.exempt || t.limit == 0 {
		return 0
	}
	bucket, ok := t.buckets.Get(c.addr)
	if !ok {
		bucket = rate.NewLimiter(t.limit, t.burst)
		if earlier, ok, _ := t.buckets.PeekOrAdd(c.addr, bucket); ok {
			bucket = earlier
		}
	}
	now := time.Now()
	if bucket.AllowN(now, 1) {
		return 0
	}
	seconds := (1 - bucket.TokensAt(now)) / float64(bucket.Limit())
	return max(time.Millisecond, time.Duration(min(seconds, 3600)*float64(time.Second)))
}

type clients struct {
	trusted       []netip.Prefix
	limitLoopback bool
	rates         *rateTable
}

func newClients(settings config.Config) *clients {
	burst := int(min(max(1, 2*settings.ClientRate), 1e9))
	return &clients{settings.TrustedProxies, settings.LimitLoopback, newRateTable(settings.ClientRate, burst)}
}

func (cs *clients) admit(c client) error {
	if wait := cs.rates.take(c); wait > 0 {
		return tooMany("too many requests from this address", wait)
	}
	return nil
}

// identify reads X-Forwarded-For from its end for as long as trusted proxies
// wrote it. Whatever stands before that, the client may have made up.
func (cs *clients) identify(r *http.Request) client {
	addr := parseAddr(r.RemoteAddr)
	hops := strings.Join(r.Header["X-Forwarded-For"], ",")
	for hops != "" && slices.ContainsFunc(cs.trusted, func(p netip.Prefix) bool { return p.Contains(addr) }) {
		comma := strings.LastIndexByte(hops, ',')
		addr, hops = parseAddr(hops[comma+1:]), hops[:max(comma, 0)]
	}
	c := client{addr: addr, exempt: addr.IsLoopback() && !cs.limitLoopback}
	if addr.Is6() {
		c.addr = netip.PrefixFrom(addr, 64).Masked().Addr()
	}
	return c
}

// parseAddr takes an address with or without a port. All that is neither counts as one client.
func parseAddr(s string) netip.Addr {
	s = strings.TrimSpace(s)
	if withPort, err := netip.ParseAddrPort(s); err == nil {
		return withPort.Addr().Unmap().WithZone("")
	}
	addr, _ := netip.ParseAddr(s)
	return addr.Unmap().WithZone("")
}
