package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/starmirror/starmirror/internal/origin"
)

// parseServer returns the base URL of a server that is given by any of its
// addresses: HTTP, WebSocket, a bare host or the URL of an XRPC method.
func parseServer(text string) (string, error) {
	scheme, rest, ok := strings.Cut(text, "://")
	if !ok {
		scheme, rest = "https", text
		if u, err := url.Parse("//" + text); err == nil && origin.Loopback(u.Hostname()) {
			scheme = "http"
		}
	}
	switch strings.ToLower(scheme) {
	case "ws":
		scheme = "http"
	case "wss":
		scheme = "https"
	}
	if host, path, _ := strings.Cut(rest, "/"); strings.HasPrefix(strings.TrimLeft(path, "/")+"/", "xrpc/") {
		rest = host
	}
	base, err := origin.Parse(scheme + "://" + rest)
	switch {
	case err == nil:
		return base, nil
	case strings.Contains(text, "@"):
		return "", fmt.Errorf("the URL %w", err) // not repeated: it may hold a password
	}
	return "", fmt.Errorf("%s %w", quote(text), err)
}

// parseListen takes a bare port to mean loopback, the safe reading.
func parseListen(text string) (string, error) {
	addr := strings.TrimSuffix(strings.TrimPrefix(strings.ToLower(text), "http://"), "/")
	if strings.HasPrefix(addr, "https://") {
		return "", errors.New("the daemon serves plain HTTP: give HOST:PORT, and put a proxy in front for HTTPS")
	}
	if !strings.Contains(addr, ":") {
		addr = "127.0.0.1:" + addr
	}
	host, port, err1 := net.SplitHostPort(addr)
	number, err2 := strconv.ParseUint(port, 10, 16)
	if err1 != nil || err2 != nil || host != "" && !origin.ValidHost(host) {
		return "", fmt.Errorf("%s is not HOST:PORT, such as 127.0.0.1:2590, or :2590 for every interface", quote(text))
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

func parsePrefix(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil {
		ip = ip.Unmap()
		return netip.PrefixFrom(ip, ip.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("%s is neither an IP address nor a range such as 10.0.0.0/8", quote(text))
	}
	return prefix.Masked(), nil
}

var bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{1,61}[A-Za-z0-9]$`)

func parseS3(text string) (S3Location, error) {
	scheme, rest, _ := strings.Cut(text, "://")
	if !strings.EqualFold(scheme, "s3") || strings.ContainsAny(rest, "@?#") {
		return S3Location{}, errors.New("must be s3://BUCKET/PREFIX: the server goes in --s3-endpoint, and credentials in the AWS_* variables")
	}
	bucket, prefix, _ := strings.Cut(rest, "/")
	if !bucketName.MatchString(bucket) {
		return S3Location{}, fmt.Errorf("%s is not a bucket name, which has 3 to 63 letters, digits, dots and hyphens", quote(bucket))
	}
	parts := strings.FieldsFunc(prefix, func(r rune) bool { return r == '/' })
	if slices.Contains(parts, ".") || slices.Contains(parts, "..") {
		return S3Location{}, fmt.Errorf("the prefix %s must not have . or .. as a part", quote(prefix))
	}
	return S3Location{Bucket: bucket, Prefix: strings.Join(parts, "/")}, nil
}
