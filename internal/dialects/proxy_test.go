package dialects

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
)

// behindProxy is a name for loopback that only the proxy knows.
const behindProxy = "behind-proxy.test"

// TestMain starts the proxy, because Go reads the environment only once. Loopback addresses never go through it.
func TestMain(m *testing.M) {
	proxy := httptest.NewServer(http.HandlerFunc(forward))
	defer proxy.Close()
	for name, value := range map[string]string{"HTTP_PROXY": proxy.URL, "NO_PROXY": "", "no_proxy": ""} {
		_ = os.Setenv(name, value)
	}
	m.Run()
}

func forward(w http.ResponseWriter, r *http.Request) {
	port, ok := strings.CutPrefix(r.Host, behindProxy+":")
	if !ok {
		w.WriteHeader(http.StatusForbidden)
		return
	}
	addr := "127.0.0.1:" + port
	if r.Method != http.MethodConnect {
		(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Host = addr }}).ServeHTTP(w, r)
		return
	}
	far, err := net.Dial("tcp", addr)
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
}

func TestRelayDirectoryAndHostBehindAProxy(t *testing.T) {
	hidden := strings.NewReplacer("127.0.0.1", behindProxy).Replace
	network := sitetest.Network(t)
	a := network.NewAccount(simnet.AccountConfig{Records: 5})
	settings := sitetest.Settings(t, network, a)
	moveHost(t, &settings, a, hidden(a.Host().URL()))
	settings.Relay, settings.PLC = hidden(settings.Relay), hidden(settings.PLC)
	s := start(t, settings)
	s.awaitServed(a)
	s.awaitReport(a, behindProxy)
	a.WriteRandom(3).Emit()
	s.awaitServed(a)
}
