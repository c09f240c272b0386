package commit

import (
	"strings"
	"testing"

	"github.com/mr-tron/base58"

	"github.com/starmirror/starmirror/mst"
)

func TestRefusalsNameTheirCause(t *testing.T) {
	s := signers()["k256"]
	block, _ := s.sign(unchanged)
	_, longPartial := ParsePartial(make([]byte, MaxPartialSize+1), mst.EmptyRoot())
	_, shortKey := ParseKey("z" + base58.Encode([]byte(k256Codec[:1])))
	stored := must(s.key.AppendBinary(nil))
	stored[1] = 2 // the tag of a compressed point
	for want, err := range map[string]error{
		"partial commit has 4097 bytes": longPartial,
		"not a compressed":              shortKey,
		"bad stored signing key":        new(Key).UnmarshalBinary(stored),
		"there is no key":               must(Parse(block)).Verify(Key{}),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
