package consumer

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/starmirror/starmirror/internal/origin"
)

const subscribePath = "/xrpc/com.atproto.sync.subscribeRepos"

// normalizeURL turns any form of Config.URL into one such as "wss://relay.example".
func normalizeURL(raw string) (string, error) {
	s := strings.TrimSpace(raw)
	if !strings.Contains(s, "://") {
		s = "//" + s
	}
	u, err := url.Parse(s)
	switch {
	case err != nil || u.Hostname() == "":
		return "", fmt.Errorf("%q is not a host or a URL, such as wss://relay.example", raw)
	case u.User != nil || u.RawQuery != "" || u.Fragment != "":
		return "", fmt.Errorf("%q must have no user name, query or fragment", u.Redacted())
	}
	host := strings.ToLower(u.Host)
	scheme, defaultPort := "wss", ":443"
	switch {
	case u.Scheme == "ws", u.Scheme == "http", u.Scheme == "" && origin.Loopback(u.Hostname()):
		scheme, defaultPort = "ws", ":80"
	case u.Scheme != "wss" && u.Scheme != "https" && u.Scheme != "":
		return "", fmt.Errorf("%q must start with wss, ws, https or http", raw)
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return "", fmt.Errorf("%q must have a port from 1 to 65535", raw)
	}
	normal := url.URL{
		Scheme: scheme,
		Host:   strings.TrimSuffix(strings.TrimSuffix(host, ":"), defaultPort),
		Path:   strings.TrimRight(strings.TrimSuffix(strings.TrimRight(u.Path, "/"), subscribePath), "/"),
	}
	return normal.String(), nil
}

func subscribeURL(base string, cursor int64) string {
	if cursor == 0 {
		return base + subscribePath
	}
	return base + subscribePath + "?cursor=" + strconv.FormatInt(max(cursor, 0), 10)
}
