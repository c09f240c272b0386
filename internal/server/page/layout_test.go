package page

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"
)

func join(spans []span) string {
	var b strings.Builder
	for _, s := range spans {
		b.WriteString(s.Text)
	}
	return b.String()
}

func TestLayoutAgreesWithIndentAtEveryLimit(t *testing.T) {
	for _, text := range []string{
		`{}`,
		`{"a":[],"b":{},"c":[1,-20,[true,null],{"d":false}],"":""}`,
		`{"quote\":":"a\\","text":"{[,:]} \" é日本🙂","n":5}`,
	} {
		var want bytes.Buffer
		if err := json.Indent(&want, []byte(text), "", "  "); err != nil {
			t.Fatal(err)
		}
		for limit := range want.Len() + 1 {
			spans, cut := layOut([]byte(text), limit)
			got := join(spans)
			if !strings.HasPrefix(want.String(), got) || len(got) > limit || len(got) <= limit-utf8.UTFMax ||
				!utf8.ValidString(got) || cut != (limit < want.Len()) {
				t.Fatalf("%s within %d bytes: %q, cut %v", text, limit, got, cut)
			}
		}
	}
}

func TestOnlyDIDsAndRecordURIsBecomeLinks(t *testing.T) {
	for text, want := range map[string]string{
		"did:web:localhost%3A80":               "/repo/did:web:localhost%253A80",
		"at://did:plc:abc/app.test.note/3k":    "/repo/did:plc:abc/app.test.note/3k",
		"at://did:plc:abc/app.test.note/../..": "",
		"did:plc:abc/app.test.note/3k":         "",
		"at:///elsewhere.test":                 "",
		"javascript:alert(1)":                  "",
		"https://elsewhere.test":               "",
	} {
		if got := pageOf(text); got != want {
			t.Errorf("%s links to %q, want %q", text, got, want)
		}
	}
}

func TestContactBecomesALinkOnlyIfItIsAnAddress(t *testing.T) {
	for contact, want := range map[string]string{
		"ops@example.com":         "mailto:ops@example.com",
		"https://example.com/ops": "https://example.com/ops",
		"javascript:alert(1)":     "",
		"@ops.example.com":        "",
		"":                        "",
	} {
		if got := contactURL(contact); got != want {
			t.Errorf("%q links to %q, want %q", contact, got, want)
		}
	}
}
