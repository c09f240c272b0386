package config

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"golang.org/x/net/idna"
)

var (
	// link matches what stands before and after the account in an at:// URI, a profile's URL or a handle's own.
	link   = regexp.MustCompile(`^(?:at://|(?:https?://)?[^/]+/profile/)([^/?#]+)|^https?://([^/?#]+)/?$`)
	plcDID = regexp.MustCompile(`^did:plc:[a-z0-9]{24}$`)
)

// ParseID returns the DID or handle of an account in its normal form; a DID starts with "did:".
// It takes what people paste: "@handle", an at:// URI or a profile's URL, in any letter case,
// with quotes, spaces or invisible characters around it.
func ParseID(text string) (string, error) {
	id := strings.Map(func(r rune) rune {
		if invisible(r) {
			return -1
		}
		return r
	}, text)
	id = strings.ToLower(trim(unquote(trim(id))))
	if m := link.FindStringSubmatch(id); m != nil {
		id = m[1] + m[2]
	}
	id = strings.TrimSuffix(strings.TrimPrefix(id, "@"), "/")
	if strings.HasPrefix(id, "did%3a") { // copied from a URL
		id = strings.Replace(id, "%3a", ":", 2)
	}

	switch {
	case plcDID.MatchString(id):
		return id, nil
	case strings.HasPrefix(id, "did:plc:"):
		return "", fmt.Errorf("%s is not a whole DID: did:plc: is followed by 24 letters and digits", quote(text))
	case strings.HasPrefix(id, "did:web:"):
		id = strings.ReplaceAll(id, "%3a", "%3A")
		if did, err := syntax.ParseDID(id); err != nil || strings.Contains(did.Identifier(), ":") {
			return "", fmt.Errorf("%s is not a valid DID: did:web: is followed by a host name alone", quote(text))
		}
		return id, nil
	case strings.HasPrefix(id, "did:"):
		return "", fmt.Errorf("%s is not the DID of an account, which starts with did:plc: or did:web:", quote(text)) //nolint:staticcheck // the colon is part of the name
	}
	if ascii, err := idna.Lookup.ToASCII(id); err == nil {
		id = ascii
	}
	handle, err := syntax.ParseHandle(strings.TrimSuffix(id, "."))
	if err != nil {
		return "", fmt.Errorf("%s is neither a DID nor a whole handle, such as alice.bsky.social", quote(text))
	}
	if handle.IsInvalidHandle() {
		return "", fmt.Errorf("%s stands for a handle that no longer resolves: give the account's DID", quote(text))
	}
	return handle.String(), nil
}
