package upstream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/bluesky-social/indigo/util/ssrf"
)

// ErrPrivateHost is wrapped by the errors of the address guard.
var ErrPrivateHost = errors.New("only --allow-private-hosts permits that")

func (c *Client) newTransport(guarded bool) *http.Transport {
	dialer := &net.Dialer{Timeout: 10 * time.Second}
	t := &http.Transport{
		DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			return c.dial(ctx, dialer, network, addr)
		},
		ForceAttemptHTTP2:      true,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: 15 * time.Second},
		TLSHandshakeTimeout:    10 * time.Second,
		MaxIdleConns:           512,
		MaxIdleConnsPerHost:    64,
		IdleConnTimeout:        90 * time.Second,
		MaxResponseHeaderBytes: 64 << 10,
		DisableCompression:     true,
	}
	if guarded {
		// Control sees the very address that is dialled, so no DNS answer can change
		// after the check. A proxy would do the resolving out of its sight.
		dialer.Control = refusePrivate
	} else {
		t.Proxy = http.ProxyFromEnvironment
	}
	return t
}

// transport returns the way to an origin. Trust is by origin, so a redirect does not inherit it.
func (c *Client) transport(base string) (*http.Transport, error) {
	switch {
	case c.trusted[base] || c.cfg.AllowPrivateHosts:
		return c.open, nil
	case !strings.HasPrefix(base, "https://"):
		return nil, fmt.Errorf("it is plain HTTP: %w", ErrPrivateHost)
	}
	return c.guarded, nil
}

func refusePrivate(_, address string, _ syscall.RawConn) error {
	if addr, err := netip.ParseAddrPort(address); err != nil || !public(addr.Addr()) {
		return fmt.Errorf("the address is not public: %w", ErrPrivateHost)
	}
	return nil
}

var (
	nat64 = netip.MustParsePrefix("64:ff9b::/96")

	// alsoPrivate has the ranges that indigo's list leaves out.
	alsoPrivate = []netip.Prefix{
		netip.MustParsePrefix("168.63.129.16/32"), // Azure's host agent
		netip.MustParsePrefix("2001::/23"),        // Teredo and other protocol assignments
		netip.MustParsePrefix("2001:db8::/32"),    // documentation
		netip.MustParsePrefix("2002::/16"),        // 6to4, which can wrap any IPv4 address
		netip.MustParsePrefix("3fff::/20"),        // documentation
	}
)

func public(ip netip.Addr) bool {
	ip = ip.Unmap().WithZone("")
	if nat64.Contains(ip) { // how a machine with only IPv6 reaches IPv4
		ip = netip.AddrFrom4([4]byte(ip.AsSlice()[12:]))
	}
	return ssrf.IsPublicIPAddress(ip.AsSlice()) &&
		!slices.ContainsFunc(alsoPrivate, func(p netip.Prefix) bool { return p.Contains(ip) })
}
