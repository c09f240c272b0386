package network

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"testing"

	"golang.org/x/net/http/httpproxy"
)

// useProxy sends all but direct.test through a proxy at a private address.
func (n *network) useProxy() {
	choose := (&httpproxy.Config{HTTPSProxy: "http://10.0.0.9:3128", NoProxy: "direct.test"}).ProxyFunc()
	n.proxy = func(r *http.Request) (*url.URL, error) { return choose(r.URL) }
	n.serve("10.0.0.9:3128", func(w http.ResponseWriter, r *http.Request) {
		far, err := n.fakeDial(r.Context(), new(net.Dialer), "tcp", r.Host)
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		defer far.Close()
		near, _, _ := w.(http.Hijacker).Hijack()
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			defer near.Close()
			_, _ = io.Copy(near, far)
		}()
		_, _ = io.Copy(far, near)
	})
}

func TestHostsAreAskedThroughTheProxy(t *testing.T) {
	for host, want := range map[string][]string{
		"pds.test":        {"10.0.0.9:3128", "pds.test:443"},
		"unresolved.test": {"10.0.0.9:3128", "unresolved.test:443"},
		"direct.test":     {"direct.test:443"},
	} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.useProxy()
			n.ips["pds.test"] = "93.184.215.14"
			n.serve(host+":443", reply(200, someCAR))
			if got, err := n.download("https://"+host, alice); got != someCAR || !slices.Equal(n.dials, want) {
				t.Errorf("%s: %q, %v, by way of %q", host, got, err, n.dials)
			}
		})
	}
}

func TestTheProxyIsNotSentToPrivateAddresses(t *testing.T) {
	for _, host := range []string{
		"10.0.0.1", "10.0.0.9:3128", "[fd00::1]", "127.0.0.1", "inside.test", "direct.test",
		"intranet", "a.localhost", "db.internal.", "10.1", "0xa.0x1", "167772161",
	} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.useProxy()
			n.ips["inside.test"], n.ips["direct.test"] = "10.0.0.4", "10.0.0.5"
			if _, err := n.download("https://"+host, alice); !errors.Is(err, ErrPrivateHost) || n.dialled() != 0 {
				t.Errorf("%s: %v, after dialling %q", host, err, n.dials)
			}
		})
	}
}
