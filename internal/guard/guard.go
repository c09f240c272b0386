package guard

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/bluesky-social/indigo/util/ssrf"
)

// ErrPrivate is the guard's refusal.
var ErrPrivate = errors.New("the address is not public")

const lookupTimeout = 5 * time.Second

// Control is for a net.Dialer. It sees the very address that is dialled, so no DNS answer can change after the check.
func Control(_, address string, _ syscall.RawConn) error {
	if addr, err := netip.ParseAddrPort(address); err != nil || !Public(addr.Addr()) {
		return ErrPrivate
	}
	return nil
}

// A Lookup is like net.Resolver.LookupNetIP.
type Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)

// Private judges a host that another party, such as a proxy, will resolve. A name that does
// not resolve here passes, because a machine behind a proxy often has no DNS. lookup may be nil.
func Private(ctx context.Context, host string, lookup Lookup) bool {
	if ip, err := netip.ParseAddr(host); err == nil {
		return !Public(ip)
	}
	if localName(host) {
		return true
	}
	if lookup == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	ips, _ := lookup(ctx, "ip", host)
	return slices.ContainsFunc(ips, func(ip netip.Addr) bool { return !Public(ip) })
}

// localName reports whether host cannot be a public name. Some resolvers read the likes of 127.1 and 0x7f.1 as addresses.
func localName(host string) bool {
	labels := strings.Split(strings.ToLower(strings.TrimSuffix(host, ".")), ".")
	last := labels[len(labels)-1]
	return len(labels) == 1 || last < "a" || slices.Contains([]string{"localhost", "localdomain", "local", "internal", "arpa"}, last)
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

// Public reports whether ip is an address of the open internet.
func Public(ip netip.Addr) bool {
	ip = ip.Unmap().WithZone("")
	if nat64.Contains(ip) { // how a machine with only IPv6 reaches IPv4
		ip = netip.AddrFrom4([4]byte(ip.AsSlice()[12:]))
	}
	return ssrf.IsPublicIPAddress(ip.AsSlice()) &&
		!slices.ContainsFunc(alsoPrivate, func(p netip.Prefix) bool { return p.Contains(ip) })
}
