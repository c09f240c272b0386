package consumer

import (
	"fmt"
	"strings"
	"testing"
)

func TestNormalizeURL(t *testing.T) {
	for raw, want := range map[string]string{
		"relay.example":               "wss://relay.example",
		" HTTPS://Relay.Example:443/": "wss://relay.example",
		"relay.example:8443":          "wss://relay.example:8443",
		"http://relay.example:80":     "ws://relay.example",
		"ws://relay.example:443":      "ws://relay.example:443",
		"localhost:2470":              "ws://localhost:2470",
		"[::1]:2470":                  "ws://[::1]:2470",
		"wss://relay.example/a/xrpc/com.atproto.sync.subscribeRepos": "wss://relay.example/a",

		"": "", "wss://": "", "ftp://relay.example": "", "two words": "", "relay.example:99999": "",
		"relay.example?cursor=5": "", "wss://me:secret@relay.example": "",
	} {
		got, err := normalizeURL(raw)
		if got != want || (err != nil) != (want == "") || strings.Contains(fmt.Sprint(err), "secret") {
			t.Errorf("%q: got %q, %v; want %q", raw, got, err, want)
		}
		if again, _ := normalizeURL(got); again != got {
			t.Errorf("%q became %q the second time", got, again)
		}
	}
}
