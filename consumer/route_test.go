package consumer

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

func TestARedirectNeverLeavesTLS(t *testing.T) {
	from := &url.URL{Scheme: "wss", Host: "relay.test", Path: subscribePath, RawQuery: "cursor=7"}
	for location, allowed := range map[string]bool{"https://new.test": true, "//new.test": true, "HTTP://new.test": false, "ws://relay.test": false} {
		to, err := redirectTarget(from, location)
		if (err == nil) != allowed || allowed && to.String() != "wss://new.test"+subscribePath+"?cursor=7" {
			t.Errorf("%s: %v, %v", location, to, err)
		}
	}
}

func TestAProxysRefusalIsShown(t *testing.T) {
	near, far := net.Pipe()
	defer near.Close()
	go func() {
		defer far.Close()
		req, err := http.ReadRequest(bufio.NewReader(far))
		if err == nil && req.Host == "relay.test:443" && req.Header.Get("Proxy-Authorization") == "Basic bWU6cHc=" {
			_, _ = io.WriteString(far, "HTTP/1.1 403\r\n\r\n")
		}
	}()
	if err := connect(near, url.UserPassword("me", "pw"), "relay.test:443"); err == nil || !strings.Contains(err.Error(), "HTTP 403 Forbidden") {
		t.Error(err)
	}
}
