package origin

import (
	"errors"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

// maxLen is above the longest DNS name with a scheme and a port.
const maxLen = 300

// Parse returns the origin of an HTTP or HTTPS URL that names only a server.
// Its errors read on from the URL, which they don't repeat.
func Parse(raw string) (string, error) {
	if len(raw) > maxLen {
		return "", errors.New("is too long for a server's address")
	}
	u, err := url.Parse(raw)
	if err != nil {
		return "", errors.New("is not a URL")
	}
	switch {
	case u.Scheme != "http" && u.Scheme != "https":
		return "", errors.New("must start with https:// or http://")
	case u.User != nil:
		return "", errors.New("must not hold a user name or password")
	case !ValidHost(u.Hostname()):
		return "", errors.New("has no valid host name")
	case strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "":
		return "", errors.New("must have nothing after the host and port")
	}
	if port := u.Port(); port != "" {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return "", errors.New("has a port outside 1 to 65535")
		}
	}
	return spell(u), nil
}

// spell returns the origin of a checked URL: in lower case and without a default port.
func spell(u *url.URL) string {
	host, port := strings.ToLower(u.Hostname()), strings.TrimLeft(u.Port(), "0")
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	if port == "" || u.Scheme == "https" && port == "443" || u.Scheme == "http" && port == "80" {
		return u.Scheme + "://" + host
	}
	return u.Scheme + "://" + host + ":" + port
}

// ValidHost reports whether host is an IP address or could be a DNS name.
func ValidHost(host string) bool {
	if strings.Contains(host, ":") {
		ip, err := netip.ParseAddr(host)
		return err == nil && ip.Zone() == ""
	}
	for label := range strings.SplitSeq(strings.TrimSuffix(host, "."), ".") {
		if label == "" || len(label) > 63 || strings.ContainsFunc(label, notInLabel) {
			return false
		}
	}
	return len(host) <= 254
}

func notInLabel(r rune) bool {
	ok := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' || r == '_'
	return !ok
}

// Loopback reports, without a look-up, whether host names this machine.
func Loopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}
