package server

import (
	"fmt"
	"net/url"
	"strconv"

	atsyntax "github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/starmirror/starmirror/internal/syntax"
)

// params reads a query string by the lexicons' rules. An empty value counts as
// none. The first fault stays in err, and no message repeats a value.
type params struct {
	url.Values
	err error
}

// A format is a kind of parameter.
type format struct {
	name  string
	valid func(string) bool
}

func parses[T any](parse func(string) (T, error)) func(string) bool {
	return func(s string) bool {
		_, err := parse(s)
		return err == nil
	}
}

// maxCursor is the length of the longest DID.
const maxCursor = 2048

var (
	asDID        = format{"a DID", syntax.DID}
	asIdentifier = format{"a DID or a handle", parses(atsyntax.ParseAtIdentifier)}
	asNSID       = format{"an NSID, such as app.bsky.feed.post", parses(atsyntax.ParseNSID)}
	asRecordKey  = format{"a record key", parses(atsyntax.ParseRecordKey)}
	asTID        = format{"a rev (a TID)", syntax.TID}
	asCID        = format{"a CID", parses(atsyntax.ParseCID)}
	asCursor     = format{fmt.Sprintf("at most %d bytes", maxCursor), func(s string) bool { return len(s) <= maxCursor }}
	asBoolean    = format{"true or false", func(s string) bool { return s == "true" || s == "false" }}
)

func (p *params) reject(name, rule string) {
	if p.err == nil {
		p.err = invalid("the parameter " + name + " " + rule)
	}
}

func (p *params) optional(name string, f format) string {
	value := p.Get(name)
	switch {
	case len(p.Values[name]) > 1:
		p.reject(name, "is given more than once")
	case value != "" && !f.valid(value):
		p.reject(name, "must be "+f.name)
	}
	return value
}

func (p *params) required(name string, f format) string {
	value := p.optional(name, f)
	if value == "" {
		p.reject(name, "is missing")
	}
	return value
}

func (p *params) limit(fallback, most int) int {
	n := fallback
	p.optional("limit", format{fmt.Sprintf("a whole number from 1 to %d", most), func(s string) bool {
		var err error
		n, err = strconv.Atoi(s)
		return err == nil && n >= 1 && n <= most
	}})
	return n
}

// path reads the collection and the record key.
func (p *params) path() string {
	return p.required("collection", asNSID) + "/" + p.required("rkey", asRecordKey)
}
