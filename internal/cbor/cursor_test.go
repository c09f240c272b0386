package cbor_test

import (
	"bytes"
	"encoding/hex"
	"math"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/cbor"
)

func unhex(t *testing.T, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(s)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestIntegers(t *testing.T) {
	for text, want := range map[string]int64{
		"00": 0, "17": 23, "1818": 24, "18ff": 255, "190100": 256, "1903e8": 1000, "1a00010000": 65536,
		"1b0000000100000000": 1 << 32, "1b7fffffffffffffff": math.MaxInt64, "20": -1, "3903e7": -1000,
	} {
		c := cbor.NewStrict(unhex(t, text))
		if got := c.Int(); got != want || c.Err() != nil || c.Len() != 0 {
			t.Errorf("%s: got %d, %v", text, got, c.Err())
		}
		if got := hex.EncodeToString(cbor.AppendHead(nil, cbor.Uint, uint64(want))); want >= 0 && got != text {
			t.Errorf("%d is written as %s, want %s", want, got, text)
		}
	}
}

func TestOnlyStrictRefusesLongForms(t *testing.T) {
	for _, text := range []string{"1817", "1900ff", "1a0000ffff", "1b00000000ffffffff"} {
		strict, lenient := cbor.NewStrict(unhex(t, text)), cbor.New(unhex(t, text))
		if strict.Int() != 0 || strict.Err() == nil || lenient.Int() == 0 {
			t.Errorf("%s: strict gives %v, lenient %v", text, strict.Err(), lenient.Err())
		}
	}
}

func TestSkipNeedsTheWholeItem(t *testing.T) {
	for _, text := range []string{"f6", "fb3ff199999999999a", "6449455446", "8301820203820405", "a26161016162820203", "d82a420001", "8280a0"} {
		item := unhex(t, text)
		for n := range len(item) + 1 {
			c := cbor.NewStrict(item[:n])
			if c.Skip(); (c.Err() == nil) != (n == len(item)) || c.Len() != 0 {
				t.Errorf("%d bytes of %s: %v, with %d left", n, text, c.Err(), c.Len())
			}
		}
	}
}

func TestSkipTakesAnyDepth(t *testing.T) {
	c := cbor.New(append(bytes.Repeat([]byte{0x81}, 1<<20), 0, 7))
	if c.Skip(); c.Int() != 7 {
		t.Error(c.Err())
	}
}

func TestFaultsAreNamedAndStick(t *testing.T) {
	skip := (*cbor.Cursor).Skip
	for _, tc := range []struct {
		text, want string
		read       func(*cbor.Cursor)
	}{
		{"9f01ff", "indefinite", skip},
		{"5bffffffffffffffff", "past the end", skip},
		{"bb8000000000000000", "past the end", skip},
		{"1b8000000000000000", "64 bits", func(c *cbor.Cursor) { c.Int() }},
		{"4161", "want text, found bytes", func(c *cbor.Cursor) { c.Text() }},
		{"f6", "want a boolean", func(c *cbor.Cursor) { c.Bool() }},
		{"d82b420001", "want a link", func(c *cbor.Cursor) { c.Link() }},
		{"d82a420101", "holds no CID", func(c *cbor.Cursor) { c.Link() }},
	} {
		c := cbor.New(unhex(t, tc.text+"01"))
		if tc.read(&c); c.Int() != 0 || c.Err() == nil || !strings.Contains(c.Err().Error(), tc.want) {
			t.Errorf("%s: got %v, want %q", tc.text, c.Err(), tc.want)
		}
	}
}
