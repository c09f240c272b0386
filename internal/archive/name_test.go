package archive

import (
	"bytes"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/objstore"
	"github.com/starmirror/starmirror/internal/packfile"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/star"
)

func didOf(name string) string { return packfile.DID(strings.TrimSuffix(name, packSuffix)) }

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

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
			if owners[name[3:]] = did; !strings.Contains(name, "_x") && didOf(name) != did {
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

func TestListFindsEveryPackAndNothingElse(t *testing.T) {
	const alice = "did:plc:ewvi7nxzyoun6zhxrhs64oiz"
	packs := NewPacks(Folder(t.TempDir()))
	// Only its pack can say whose a long name is.
	long := "did:web:" + strings.Repeat("A", 2040)
	var car, pack bytes.Buffer
	_, err := simnet.WriteRepoCAR(&car, 1, 0, simnet.StreamOrder)
	must(t, err)
	r, err := star.Open(&car, star.Options{})
	must(t, err)
	defer r.Close()
	header := r.Header()
	short := append([]byte{0x78, byte(len(header.Commit.DID))}, header.Commit.DID...)
	renamed, err := commit.Parse(bytes.Replace(header.Commit.Block, short, append([]byte{0x79, 8, 0}, long...), 1))
	must(t, err)
	header.Commit = &renamed
	must(t, star.NewPackWriter(&pack, header, star.Options{}).Close())

	want := []string{alice, long, "did:web:Example.com", "did:web:example.com", "did:web:localhost%3A80"}
	names := []string{"checkpoints/2-of-12.jsonl.zst", "handover/" + FileName(long), FileName(long + "A")}
	for _, did := range want {
		names = append(names, FileName(did))
	}
	for _, name := range names {
		must(t, packs.Files.Put(t.Context(), name, objstore.PutOptions{}, func(w io.Writer) error {
			_, err := w.Write(pack.Bytes())
			return err
		}))
	}
	var got []string
	must(t, packs.List(t.Context(), func(did string, _ time.Time) error {
		got = append(got, did)
		return nil
	}))
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Errorf("listed %.40q", got)
	}
}
