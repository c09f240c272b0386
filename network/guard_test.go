package network

import (
	"context"
	"errors"
	"net"
	"testing"
)

func TestPrivateAddressesAreRefusedAtDialTime(t *testing.T) {
	for _, ip := range []string{
		"127.0.0.1", "127.9.9.9", "0.0.0.0", "10.0.0.1", "172.16.0.1", "192.168.1.1", "169.254.1.1", "100.64.0.1", "224.0.0.1",
		"::1", "::", "fe80::1", "fd00::1", "::ffff:10.0.0.1", "64:ff9b::a00:1", "2002:a00:1::", "2001::1",
	} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.ips["pds.test"] = ip
			n.serve("pds.test:443", reply(200, "secret"))
			ctx := t.Context()
			var errs [8]error
			_, errs[0] = n.download(pds, alice)
			_, errs[1] = n.download("https://"+net.JoinHostPort(ip, "443"), alice)
			_, _, errs[2] = n.LatestCommit(ctx, pds, alice)
			_, errs[3] = n.RepoStatus(ctx, pds, alice)
			_, _, errs[4] = n.ListRepos(ctx, pds, "")
			_, _, errs[5] = n.ListHosts(ctx, pds, "")
			_, errs[6] = n.Resolve(ctx, "did:web:pds.test")
			_, errs[7] = n.ResolveHandle(ctx, "pds.test")
			for i, err := range errs {
				if !errors.Is(err, ErrPrivateHost) {
					t.Errorf("%s, call %d: %v", ip, i, err)
				}
			}
			if n.dialled() != 0 {
				t.Errorf("%s: dialled %q", ip, n.dials)
			}
		})
	}
}

func TestTheCallersDialGetsOnlyWhatTheGuardDoesNotCheck(t *testing.T) {
	for _, allow := range []bool{false, true} {
		dialled := false
		dial := func(context.Context, string, string) (net.Conn, error) {
			dialled = true
			return nil, errors.New("connection refused")
		}
		inNetwork(t, Config{Dial: dial, AllowPrivateHosts: allow}, func(t *testing.T, n *network) {
			n.ips["pds.test"] = "10.0.0.1"
			if _, err := n.download(pds, alice); errors.Is(err, ErrPrivateHost) == allow || dialled != allow {
				t.Errorf("with AllowPrivateHosts %t: dialled is %t, and the error is %v", allow, dialled, err)
			}
		})
	}
}

func TestPublicAddressesPassWithoutTheProxy(t *testing.T) {
	for _, ip := range []string{"93.184.215.14", "2606:2800:21f::1", "64:ff9b::5db8:d70e"} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.ips["pds.test"] = ip
			n.serve("pds.test:443", reply(200, someCAR))
			if got, err := n.download(pds, alice); got != someCAR || err != nil {
				t.Errorf("%s: %q, %v", ip, got, err)
			}
		})
	}
}

func TestTrustIsForOneOriginAndStopsAtRedirects(t *testing.T) {
	for target, allowed := range map[string]bool{
		"https://pds.test/x":          true,
		"http://SOURCE.test:80/x":     true,
		"http://source.test:81/x":     false,
		"https://source.test/x":       false,
		"http://pds.test/x":           false,
		"https://inside.test/x":       false,
		"https://10.0.0.1/x":          false,
		"http://source.test.pds.test": false,
	} {
		inNetwork(t, Config{Relay: "http://relay.test:2470", Source: "http://source.test"}, func(t *testing.T, n *network) {
			n.ips = map[string]string{"relay.test": "10.0.0.2", "source.test": "10.0.0.3", "inside.test": "10.0.0.4"}
			for _, addr := range []string{"pds.test:443", "pds.test:80", "source.test:80", "source.test:81", "source.test:443", "inside.test:443"} {
				n.serve(addr, reply(200, someCAR))
			}
			n.serve("relay.test:2470", reply(302, "", "Location", target))
			n.serve("stranger.test:443", reply(307, "", "Location", target))
			for _, host := range []string{"http://relay.test:2470", "https://stranger.test"} {
				got, err := n.download(host, alice)
				if allowed && got != someCAR || !allowed && !errors.Is(err, ErrPrivateHost) {
					t.Errorf("%s to %s: %q, %v", host, target, got, err)
				}
			}
		})
	}
}

func TestAllowPrivateHostsLiftsTheGuard(t *testing.T) {
	inNetwork(t, Config{AllowPrivateHosts: true}, func(t *testing.T, n *network) {
		n.serve("10.0.0.1:2583", reply(200, someCAR))
		if got, err := n.download("http://10.0.0.1:2583", alice); got != someCAR {
			t.Errorf("%q, %v", got, err)
		}
	})
}

func TestBadRedirectsEnd(t *testing.T) {
	for target, requests := range map[string]int64{"/again": maxRedirects + 1, "file:///x": 1, "https://me:pw@pds.test/": 1, "https://%zz": 1} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.serve("pds.test:443", reply(302, "moved", "Location", target))
			_, err := n.download(pds, alice)
			if stats := n.HostStats(); err == nil || len(stats) != 1 || stats[0].Requests != requests || stats[0].Failures != 1 {
				t.Errorf("%s: %v, %+v", target, err, stats)
			}
		})
	}
}
