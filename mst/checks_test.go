package mst_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/mst"
)

// With nothing before it, no check of order can stand in for these.
func TestBuilderRefusesABadFirstCall(t *testing.T) {
	for name, err := range map[string]error{
		"empty key":             new(mst.Builder).Add(nil, value("v")),
		"subtree below layer 0": new(mst.Builder).AddSubtree(value("v"), -1),
		"subtree above any key": new(mst.Builder).AddSubtree(value("v"), 128),
	} {
		if !errors.Is(err, mst.ErrNotCanonical) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestDecodeNamesTheFault(t *testing.T) {
	for want, block := range map[string]string{
		"at byte 0":         strings.TrimPrefix(rawNode(rawEntry("a", "\x00", rawLink)), "\xa2\x61e"),
		"a key has 0 bytes": rawNode(rawEntry("", "\x00", rawLink)),
	} {
		if err := new(mst.Node).Decode([]byte(block)); !errors.Is(err, mst.ErrNotCanonical) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
