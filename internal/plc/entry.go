package plc

import (
	"bytes"
	"encoding/base32"
	"slices"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/mr-tron/base58"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/origin"
	"github.com/starmirror/starmirror/network"
)

// A DID is stored as the 15 bytes that its 24 characters spell, and its entry as
//
//	multicodec (2) ‖ compressed point (33) ‖ host ‖ " " ‖ handle
const (
	didPrefix = "did:plc:"
	didChars  = 24
	didSize   = 15
	keyPrefix = "did:key:z"
	keyChars  = 48
	keySize   = 35
	// maxHost leaves room for a scheme, the longest name in DNS and a port.
	maxHost = 300
)

var didEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567")

// packDID returns nil for anything but a well-formed did:plc.
func packDID(did string) []byte {
	chars, ok := strings.CutPrefix(did, didPrefix)
	if !ok || len(chars) != didChars {
		return nil
	}
	packed, err := didEncoding.DecodeString(chars)
	if err != nil || len(packed) != didSize {
		return nil
	}
	return packed
}

// packEntry returns nil unless there is a key and a host. Whether the key is on its curve is
// left to unpackEntry, since that is the costly part and most entries are never read.
func packEntry(didKey, endpoint string, aliases []string) []byte {
	digits, ok := strings.CutPrefix(didKey, keyPrefix)
	if !ok || len(digits) != keyChars {
		return nil
	}
	key, err := base58.Decode(digits)
	if err != nil || len(key) != keySize {
		return nil
	}
	host, err := origin.Parse(endpoint)
	if err != nil || len(host) > maxHost {
		return nil
	}
	return slices.Concat(key, []byte(host+" "+firstHandle(aliases)))
}

func firstHandle(aliases []string) string {
	for _, uri := range aliases {
		if name, ok := strings.CutPrefix(uri, "at://"); ok {
			if handle, err := syntax.ParseHandle(name); err == nil {
				return handle.Normalize().String()
			}
		}
	}
	return ""
}

func unpackEntry(entry []byte) (network.Identity, bool) {
	if len(entry) < keySize {
		return network.Identity{}, false
	}
	key, err := commit.ParseKey(keyPrefix + base58.Encode(entry[:keySize]))
	host, handle, _ := bytes.Cut(entry[keySize:], []byte(" "))
	return network.Identity{Key: key, Host: string(host), Handle: string(handle)}, err == nil
}
