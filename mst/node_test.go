package mst_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	indigo "github.com/bluesky-social/indigo/atproto/repo/mst"

	"github.com/starmirror/starmirror/mst"
)

const emptyRootText = "bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm"

func TestCIDForms(t *testing.T) {
	if got := mst.EmptyRoot().String(); got != emptyRootText {
		t.Errorf("the empty root is %s", got)
	}
	for _, c := range []mst.CID{value("a"), value("b"), {}} {
		text, err := c.MarshalText()
		check(t, err)
		back := value("other")
		check(t, back.UnmarshalText(text))
		if back != c || !c.IsZero() && string(text) != toIndigo(t, c).String() {
			t.Errorf("%x became %q and then %x", c[:], text, back[:])
		}
	}
	for name, text := range map[string]string{
		"empty":        "",
		"raw codec":    "bafkreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm",
		"upper case":   strings.ToUpper(emptyRootText),
		"other base":   "z" + emptyRootText[1:],
		"padding bits": emptyRootText[:58] + "n",
		"cut":          emptyRootText[:58],
		"zero digest":  "bafyrei" + strings.Repeat("a", 52),
	} {
		if _, err := mst.ParseCID(text); !errors.Is(err, mst.ErrUnsupportedLink) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// rawEntry encodes an entry with any bytes for p, and a suffix under 24 bytes.
func rawEntry(suffix, p, v string) string {
	return "\xa4\x61k" + string([]byte{0x40 + byte(len(suffix))}) + suffix + "\x61p" + p + "\x61t\xf6\x61v" + v
}

func rawNode(entries ...string) string {
	return "\xa2\x61e" + string([]byte{0x80 + byte(len(entries))}) + strings.Join(entries, "") + "\x61l\xf6"
}

var rawLink = string(value("v").AppendBytes([]byte("\xd8\x2a\x58\x25\x00")))

func TestDecodeRefusesPrefixOutOfRange(t *testing.T) {
	for name, p := range map[string]string{
		"negative":            "\x20",
		"longer than the key": "\x04",
		"huge":                "\x1b\x7f\xff\xff\xff\xff\xff\xff\xff",
	} {
		block := rawNode(rawEntry("abc", "\x00", rawLink), rawEntry("d", p, rawLink))
		if err := new(mst.Node).Decode([]byte(block)); !errors.Is(err, mst.ErrNotCanonical) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestDecodeIsStrict(t *testing.T) {
	abc := rawEntry("abc", "\x00", rawLink)
	good := rawNode(abc, rawEntry("d", "\x02", rawLink))
	long := mst.Node{Entries: []mst.Entry{entry(strings.Repeat("k", mst.MaxKeySize+1), mst.CID{})}}
	for name, c := range map[string]struct {
		block string
		want  error
	}{
		"good":               {good, nil},
		"short prefix":       {rawNode(abc, rawEntry("bd", "\x01", rawLink)), mst.ErrNotCanonical},
		"prefix on first":    {rawNode(rawEntry("a", "\x01", rawLink)), mst.ErrNotCanonical},
		"descending":         {rawNode(abc, rawEntry("a", "\x02", rawLink)), mst.ErrNotCanonical},
		"repeated key":       {rawNode(abc, rawEntry("", "\x03", rawLink)), mst.ErrNotCanonical},
		"empty key":          {rawNode(rawEntry("", "\x00", rawLink)), mst.ErrNotCanonical},
		"long key":           {string(long.AppendTo(nil)), mst.ErrNotCanonical},
		"one-byte number":    {rawNode(rawEntry("a", "\x18\x00", rawLink)), mst.ErrNotCanonical},
		"two-byte number":    {rawNode(rawEntry("a", "\x19\x00\x00", rawLink)), mst.ErrNotCanonical},
		"null value":         {rawNode(rawEntry("a", "\x00", "\xf6")), mst.ErrNotCanonical},
		"trailing byte":      {good + "\x00", mst.ErrNotCanonical},
		"no l":               {"\xa1\x61e\x80", mst.ErrNotCanonical},
		"fields out of turn": {"\xa2\x61l\xf6\x61e\x80", mst.ErrNotCanonical},
		"raw codec":          {strings.Replace(good, "\x01\x71\x12", "\x01\x55\x12", 1), mst.ErrUnsupportedLink},
		"zero digest":        {"\xa2\x61e\x80\x61l" + rawLink[:9] + strings.Repeat("\x00", 32), mst.ErrUnsupportedLink},
		"too wide":           {"\xa2\x61e\x99\x08\x01", mst.ErrTooWide},
	} {
		if err := new(mst.Node).Decode([]byte(c.block)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	for n := range len(good) {
		if err := new(mst.Node).Decode([]byte(good[:n])); !errors.Is(err, mst.ErrNotCanonical) {
			t.Errorf("cut at %d: got %v", n, err)
		}
	}
}

func TestBuilderAndDecoderShareTheWidthLimit(t *testing.T) {
	var widest []byte
	b := mst.Builder{OnNode: func(_ int, _ mst.CID, block []byte) { widest = bytes.Clone(block) }}
	r := records{}
	for i := 0; ; i++ {
		key := fmt.Sprintf("%05d/%s", i, strings.Repeat("k", mst.MaxKeySize-6))
		if mst.Layer([]byte(key)) > 0 {
			continue
		}
		err := b.Add([]byte(key), value(key))
		if len(r) == mst.MaxEntries {
			if !errors.Is(err, mst.ErrTooWide) {
				t.Fatalf("one entry past the limit: %v", err)
			}
			break
		}
		check(t, err)
		r[key] = value(key)
	}
	if want, _ := flush(t, indigoTree(t, r)); b.Root() != want || len(widest) > 2<<20 {
		t.Errorf("root %s of %d bytes, want %s under 2 MiB", b.Root(), len(widest), want)
	}
	check(t, new(mst.Node).Decode(widest))
}

// FuzzNode checks that a node has one encoding, and that indigo reads the same from it.
func FuzzNode(f *testing.F) {
	_, nodes := build(f, recordsOf(keyPool[:20]...))
	for _, block := range nodes {
		f.Add(block)
	}
	f.Add([]byte(rawNode()))
	f.Fuzz(func(t *testing.T, block []byte) {
		var n mst.Node
		if n.Decode(block) != nil {
			return
		}
		if again := n.AppendTo(nil); !bytes.Equal(again, block) {
			t.Fatalf("encodes to %x", again)
		}
		theirs, err := indigo.NodeDataFromCBOR(bytes.NewReader(block))
		check(t, err)
		var key []byte
		for i, e := range theirs.Entries {
			key = append(key[:e.PrefixLen], e.KeySuffix...)
			if !bytes.Equal(key, n.Entries[i].Key) || e.Value != toIndigo(t, n.Entries[i].Value) {
				t.Fatalf("entry %d is %q, and indigo reads %q", i, n.Entries[i].Key, key)
			}
		}
	})
}
