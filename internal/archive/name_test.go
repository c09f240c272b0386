package archive

import (
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestFileName(t *testing.T) {
	// The folders are from sha256sum.
	for did, want := range map[string]string{
		"did:plc:ewvi7nxzyoun6zhxrhs64oiz": "09/did-plc-ewvi7nxzyoun6zhxrhs64oiz.star-lite.zst",
		"did:web:My-site.example%3A80":     "84/did-web-_4dy-site.example_253_4180.star-lite.zst",
	} {
		if got := FileName(did); got != want {
			t.Errorf("FileName(%s) = %s, want %s", did, got, want)
		}
	}
}

func TestNamesAreSafeAndNeverShared(t *testing.T) {
	safe := regexp.MustCompile(`^[0-9a-f]{2}/did-[a-z0-9._-]{1,125}\.star-lite\.zst$`)
	owners := map[string]string{}
	rapid.Check(t, func(t *rapid.T) {
		long := strings.Repeat("a", rapid.SampledFrom([]int{0, 110, 2000}).Draw(t, "padding"))
		for _, tail := range rapid.SliceOfN(rapid.StringMatching(`[aA3x:%._-]{0,6}[aA]`), 50, 50).Draw(t, "tails") {
			did := "did:web:" + long + tail
			name := FileName(did)
			if !safe.MatchString(name) {
				t.Fatalf("%s gets the name %s", did, name)
			}
			if other, taken := owners[name[3:]]; taken && other != did {
				t.Fatalf("%s and %s share %s", did, other, name)
			}
			if owners[name[3:]] = did; !isHashed(name) && didOf(name) != did {
				t.Fatalf("%s reads back as %q", name, didOf(name))
			}
		}
	})
}

func TestStrangersAreNoPacks(t *testing.T) {
	for _, name := range []string{"", "notes.txt", "00/did-plc-abc.star-lite.zst", "ab/did-web-a_.star-lite.zst", "x/" + FileName("did:plc:abc")} {
		if did := didOf(name); did != "" {
			t.Errorf("%q reads as %s", name, did)
		}
	}
}
