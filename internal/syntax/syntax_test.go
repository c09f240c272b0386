package syntax_test

import (
	"os"
	"strings"
	"testing"

	indigo "github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/starmirror/starmirror/internal/syntax"
	"github.com/starmirror/starmirror/internal/testenv"
)

func path(s string) bool { return syntax.Path([]byte(s)) }

func agree(t *testing.T, s string) {
	t.Helper()
	if _, err := indigo.ParseDID(s); syntax.DID(s) != (err == nil) {
		t.Errorf("DID(%q) differs from indigo's %v", s, err)
	}
	if _, err := indigo.ParseTID(s); syntax.TID(s) != (err == nil) {
		t.Errorf("TID(%q) differs from indigo's %v", s, err)
	}
	if _, _, err := indigo.ParseRepoPath(s); path(s) != (err == nil) {
		t.Errorf("Path(%q) differs from indigo's %v", s, err)
	}
}

func TestInteropLists(t *testing.T) {
	for _, c := range []struct {
		list, before, after string
		valid               func(string) bool
	}{
		{"did", "", "", syntax.DID},
		{"tid", "", "", syntax.TID},
		{"nsid", "", "/self", path},
		{"recordkey", "app.bsky.feed.post/", "", path},
	} {
		for suffix, want := range map[string]bool{"_syntax_valid.txt": true, "_syntax_invalid.txt": false} {
			data, err := os.ReadFile(testenv.Shared(t, "corpus", "interop", "syntax", c.list+suffix))
			if err != nil {
				t.Fatal(err)
			}
			for line := range strings.SplitSeq(string(data), "\n") {
				if line == "" || line[0] == '#' {
					continue
				}
				s := c.before + line + c.after
				if c.valid(s) != want {
					t.Errorf("%s%s: wrong verdict on %q", c.list, suffix, s)
				}
				agree(t, s)
			}
		}
	}
}

var samples = []string{"did:plc:44ybard66vv44zksje25o7dz", "did:web:a%3A1", "did:a:b", "3lmxjza3nva27", "App.b-c.d1/k", "a.1.c/.", "a.b.c/..."}

func TestEveryOneByteEditAgreesWithIndigo(t *testing.T) {
	for _, s := range samples {
		for i := range len(s) {
			agree(t, s[:i])
			agree(t, s[:i]+s[i+1:])
			for c := range 256 {
				agree(t, s[:i]+string([]byte{byte(c)})+s[i+1:])
				agree(t, s[:i]+string([]byte{byte(c)})+s[i:])
			}
		}
	}
}

func TestEveryLengthAgreesWithIndigo(t *testing.T) {
	for n := range 2100 {
		a := strings.Repeat("a", n)
		for _, s := range []string{"did:x:" + a, a + ".b.c/k", "a." + a + ".c/k", "a.b." + a + "/k", "a.b.c/" + a, strings.Repeat("a.", n/2) + a[:n%2] + "b/k"} {
			agree(t, s)
		}
	}
}

func FuzzAgreesWithIndigo(f *testing.F) {
	for _, s := range samples {
		f.Add(s)
	}
	f.Fuzz(agree)
}

func BenchmarkPath(b *testing.B) {
	key := []byte("app.bsky.feed.like/3mptbyplj5d2a")
	for b.Loop() {
		syntax.Path(key)
	}
}
