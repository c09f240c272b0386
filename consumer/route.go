package consumer

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/proxy"

	"github.com/starmirror/starmirror/internal/guard"
)

// A route is the way to one server: direct, through the environment's proxy, or by Config.Dial.
type route struct {
	link    *url.URL
	guarded bool // the server must not be private
	custom  func(ctx context.Context, network, addr string) (net.Conn, error)

	proxy *url.URL // set by open
}

func (r *route) open(ctx context.Context, network, addr string) (_ net.Conn, err error) {
	if r.custom == nil {
		r.proxy, err = http.ProxyFromEnvironment(&http.Request{URL: &url.URL{Scheme: strings.Replace(r.link.Scheme, "ws", "http", 1), Host: r.link.Host}})
	}
	switch {
	case err != nil:
		return nil, err
	case r.guarded && r.private(ctx, nil):
		return nil, guard.ErrPrivate
	case r.custom != nil:
		return r.custom(ctx, network, addr)
	case r.proxy != nil:
		conn, err := tunnel(ctx, r.proxy, addr)
		if err != nil {
			return nil, fmt.Errorf("the proxy %s: %w", r.proxy.Host, err)
		}
		return conn, nil
	case r.guarded:
		return (&net.Dialer{Control: guard.Control}).DialContext(ctx, network, addr)
	}
	return new(net.Dialer).DialContext(ctx, network, addr)
}

// private reports whether the server is known to be private. conn is what open returned, or nil.
// What Config.Dial connects to is its own affair, so then only the name is judged.
func (r *route) private(ctx context.Context, conn net.Conn) bool {
	switch {
	case r.proxy != nil:
		return guard.Private(ctx, r.link.Hostname(), net.DefaultResolver.LookupNetIP)
	case r.custom == nil && conn != nil:
		return guard.Control("", conn.RemoteAddr().String(), nil) != nil
	}
	return guard.Private(ctx, r.link.Hostname(), nil)
}

// tunnel connects to addr through a proxy. The websocket library knows no proxy
// over TLS, and panics on a refusal that has no text after its status code.
func tunnel(ctx context.Context, via *url.URL, addr string) (net.Conn, error) {
	dial, port := new(net.Dialer).DialContext, "80"
	switch via.Scheme {
	case "socks5", "socks5h":
		socks, err := proxy.FromURL(via, proxy.Direct)
		if err != nil {
			return nil, err
		}
		return socks.(proxy.ContextDialer).DialContext(ctx, "tcp", addr)
	case "https":
		dial, port = new(tls.Dialer).DialContext, "443"
	}
	conn, err := dial(ctx, "tcp", net.JoinHostPort(via.Hostname(), cmp.Or(via.Port(), port)))
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := connect(conn, via.User, addr); err != nil {
		_ = conn.Close()
		return nil, cmp.Or(ctx.Err(), err)
	}
	return conn, nil
}

func connect(conn net.Conn, user *url.Userinfo, addr string) error {
	req := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: addr}, Host: addr, Header: http.Header{}}
	if user != nil {
		password, _ := user.Password()
		req.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	if err := req.Write(conn); err != nil {
		return err
	}
	// The server speaks only after we have, so the buffer takes nothing of the stream.
	resp, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, maxHandshake)), req) //nolint:bodyclose // the body is the tunnel
	if err == nil && resp.StatusCode != http.StatusOK {
		return fmt.Errorf("it answered HTTP %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	return err
}
