package config

import (
	"testing"
	"time"
)

// checkAll takes a zero wanted value to mean an error.
func checkAll[T comparable](t *testing.T, parse func(string) (T, error), cases map[string]T) {
	t.Helper()
	var zero T
	for in, want := range cases {
		if got, err := parse(in); got != want || (err != nil) != (want == zero) {
			t.Errorf("%q gave %v, %v; want %v", in, got, err, want)
		}
	}
}

var ids = map[string]string{
	"alice.bsky.social":                    "alice.bsky.social",
	" @Alice.BSKY.social\t":                "alice.bsky.social",
	"\u202a@alice.bsky.social\u202c\u00a0": "alice.bsky.social",
	"“alice.bsky.social”":                  "alice.bsky.social",
	"alice.bsky.social.":                   "alice.bsky.social",
	"at://alice.bsky.social":               "alice.bsky.social",
	"https://alice.bsky.social/":           "alice.bsky.social",
	"bsky.app/profile/alice.bsky.social":   "alice.bsky.social",
	"Bücher.test":                          "xn--bcher-kva.test",
	"DID:PLC:ABCDEFGHIJKLMNOPQRSTUVWX":     someDID,
	"did%3Aplc%3Aabcdefghijklmnopqrstuvwx": someDID,
	"did:web:Example.com":                  "did:web:example.com",
	"did:web:localhost%3A2583":             "did:web:localhost%3A2583",

	"at://" + someDID + "/app.bsky.feed.post/3k":          someDID,
	"at://" + someDID + "/profile/other.test":             someDID,
	"https://bsky.app/profile/" + someDID + "/post/3k?x=": someDID,

	"": "", "@": "", "alice": "", "alice smith.test": "", "alice@mail.test": "", "handle.invalid": "",
	"did:plc:abcdef": "", "did:key:zQ3sh": "", "did:web:": "", "did:web:example.com:path": "",
	"https://bsky.app/search?q=alice.test": "",
}

func TestParseID(t *testing.T) { checkAll(t, ParseID, ids) }

func FuzzParseID(f *testing.F) {
	for in := range ids {
		f.Add(in)
	}
	f.Fuzz(func(t *testing.T, in string) {
		once, err := ParseID(in)
		if err != nil {
			return
		}
		if twice, err := ParseID(once); twice != once {
			t.Errorf("%q gave %q, and that gave %q, %v", in, once, twice, err)
		}
	})
}

func TestParseDuration(t *testing.T) {
	checkAll(t, ParseDuration, map[string]time.Duration{
		"7d": 168 * time.Hour, "1d 12h": 36 * time.Hour, "1.5H": 90 * time.Minute, "15\u00a0Minutes": 15 * time.Minute,
		"168h0m0s": 168 * time.Hour, "250ms": 250 * time.Millisecond, "0.1s": 100 * time.Millisecond,
		"": 0, "15": 0, "-1h": 0, "1M": 0, "1,5h": 0, "1h30": 0, "d": 0, "1:30": 0, "99999999999w": 0,
	})
}

func TestParseSize(t *testing.T) {
	checkAll(t, parseSize, map[string]int64{
		"4GiB": 4 << 30, "4GB": 4e9, "4 gib": 4 << 30, "1.5MiB": 3 << 19, "512Mi": 512 << 20, "1000": 1000,
		"GiB": 0, "-1GB": 0, "1,5GB": 0, "4 gallons": 0, "99EiB": 0,
	})
}

func TestServersBecomeBaseURLs(t *testing.T) {
	checkAll(t, parseServer, map[string]string{
		"relay.test":               "https://relay.test",
		"relay.test:8443/":         "https://relay.test:8443",
		"WSS://Relay.test:443":     "https://relay.test",
		"ws://10.0.0.2:2470":       "http://10.0.0.2:2470",
		"localhost:2583":           "http://localhost:2583",
		"[::1]:2583":               "http://[::1]:2583",
		"https://localhost:2583":   "https://localhost:2583",
		"https://relay.test/xrpc/": "https://relay.test",

		"wss://relay.test/xrpc/com.atproto.sync.subscribeRepos?cursor=5": "https://relay.test",

		"wss://jetstream.test/subscribe": "", "https:/relay.test": "", "https//relay.test": "", "relay test": "", "ftp://relay.test": "",
	})
}
