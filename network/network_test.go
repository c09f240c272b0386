package network

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const (
	alice   = "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa"
	bob     = "did:plc:bbbbbbbbbbbbbbbbbbbbbbbb"
	pds     = "https://pds.test"
	plc     = "http://plc.test"
	someCAR = "\x00car" // as much of a repo as the client looks at
	someRev = "3jzfcijpj2z2a"
	someCID = "bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm"
)

// A network is a Client whose dialer is fake: it joins the Client to httptest servers
// through pipes. No socket is opened, no name is looked up, and time is virtual.
type network struct {
	*Client
	t *testing.T

	mu      sync.Mutex
	servers map[string]*pipeListener // by host:port
	ips     map[string]string        // by host; others get a public address
	txt     map[string][]string
	dials   []string // that the guard let through
}

func inNetwork(t *testing.T, cfg Config, test func(*testing.T, *network)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		n := &network{t: t, servers: map[string]*pipeListener{}, ips: map[string]string{}, txt: map[string][]string{}}
		cfg.LookupTXT = func(_ context.Context, name string) ([]string, error) {
			if records, ok := n.txt[name]; ok && records == nil {
				return nil, &net.DNSError{Err: "server misbehaving", IsTemporary: true}
			} else if ok {
				return records, nil
			}
			return nil, &net.DNSError{Err: "no such host", IsNotFound: true}
		}
		var err error
		if n.Client, err = New(cfg); err != nil {
			t.Fatal(err)
		}
		n.dial, n.lookupIP = n.fakeDial, n.fakeLookup
		n.proxy = func(*http.Request) (*url.URL, error) { return nil, nil }
		n.open.TLSClientConfig = &tls.Config{InsecureSkipVerify: true}
		n.guarded.TLSClientConfig = &tls.Config{InsecureSkipVerify: true}
		defer n.Close()
		test(t, n)
	})
}

// fakeDial calls Control with the resolved address, as net.Dialer does before it connects.
func (n *network) fakeDial(_ context.Context, d *net.Dialer, _, addr string) (net.Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	ip, port, _ := net.SplitHostPort(addr)
	if resolved, ok := n.ips[ip]; ok {
		ip = resolved
	} else if _, err := netip.ParseAddr(ip); err != nil {
		ip = "93.184.215.14"
	}
	if d.Control != nil {
		if err := d.Control("tcp", net.JoinHostPort(ip, port), nil); err != nil {
			return nil, &net.OpError{Op: "dial", Net: "tcp", Err: err}
		}
	}
	n.dials = append(n.dials, addr)
	l := n.servers[addr]
	if l == nil {
		return nil, errors.New("connection refused")
	}
	client, server := net.Pipe()
	l.conns <- server
	return client, nil
}

func (n *network) fakeLookup(_ context.Context, _, host string) ([]netip.Addr, error) {
	if ip, ok := n.ips[host]; ok {
		return []netip.Addr{netip.MustParseAddr(ip)}, nil
	}
	return nil, &net.DNSError{Err: "no such host", IsNotFound: true}
}

func (n *network) dialled() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.dials)
}

// serve starts a server at host:port, with TLS on port 443.
func (n *network) serve(addr string, handler http.HandlerFunc) {
	l := &pipeListener{conns: make(chan net.Conn, 64), closed: make(chan struct{})}
	s := &httptest.Server{Listener: l, Config: &http.Server{Handler: handler, ErrorLog: log.New(io.Discard, "", 0)}}
	if _, port, _ := net.SplitHostPort(addr); port == "443" {
		s.TLS = &tls.Config{SessionTicketsDisabled: true} // a pipe has no buffer to hold them
		s.StartTLS()
	} else {
		s.Start()
	}
	n.t.Cleanup(s.Close)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.servers[addr] = l
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error   { l.once.Do(func() { close(l.closed) }); return nil }
func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

// reply answers every request alike. Headers come as names and values.
func reply(code int, body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(code)
		_, _ = io.WriteString(w, body)
	}
}

func (n *network) download(host, did string) (string, error) {
	body, err := n.GetRepo(n.t.Context(), host, did)
	if err != nil {
		return "", err
	}
	defer body.Close()
	data, err := io.ReadAll(body)
	return string(data), err
}

// busyFor returns how long err says that its host is paused, or 0 for another error.
func busyFor(err error) time.Duration {
	if busy, ok := errors.AsType[*BusyError](err); ok {
		return time.Until(busy.Until)
	}
	return 0
}

func inactiveStatus(err error) string {
	if e, ok := errors.AsType[*InactiveError](err); ok {
		return e.Status
	}
	return ""
}
