package commit

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/ipfs/go-cid"

	"github.com/starmirror/starmirror/internal/car"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/mst"
)

type signer struct {
	private atcrypto.PrivateKey
	key     Key
}

func signers() map[string]signer {
	seed := bytes.Repeat([]byte{7}, 32)
	out := map[string]signer{}
	for name, private := range map[string]atcrypto.PrivateKey{
		"k256": must(atcrypto.ParsePrivateBytesK256(seed)),
		"p256": must(atcrypto.ParsePrivateBytesP256(seed)),
	} {
		out[name] = signer{private, must(ParseKey(must(private.PublicKey()).DIDKey()))}
	}
	return out
}

type object = map[string]any

func link(s string) atdata.CIDLink { return atdata.CIDLink(must(cid.Decode(s))) }

// sign has indigo encode and sign a commit, after edit has changed its fields.
func (s signer) sign(edit func(object)) (block []byte, fields object) {
	fields = object{
		"did": "did:plc:44ybard66vv44zksje25o7dz", "rev": "3lmxjza3nva27",
		"data": link(mst.EmptyRoot().String()), "prev": nil, "version": int64(3),
	}
	edit(fields)
	fields["sig"] = atdata.Bytes(must(s.private.HashAndSign(must(atdata.MarshalCBOR(fields)))))
	return must(atdata.MarshalCBOR(fields)), fields
}

func unchanged(object) {}

func TestCommitsAreVerifiedAsSigned(t *testing.T) {
	edits := map[string]func(object){
		"plain":          unchanged,
		"no prev key":    func(o object) { delete(o, "prev") },
		"prev is a link": func(o object) { o["prev"] = o["data"] },
		"longest DID":    func(o object) { o["did"] = "did:web:" + strings.Repeat("a", 2040) },
		"unknown fields": func(o object) {
			o["a"], o["dada"], o["root"], o["something"] = "x", int64(1), nil, object{"sig": []any{true}}
		},
		"24 fields, so the map's head shrinks": func(o object) {
			for i := range 18 {
				o[fmt.Sprint("x", i)] = true
			}
		},
	}
	for curve, s := range signers() {
		for name, edit := range edits {
			t.Run(curve+"/"+name, func(t *testing.T) {
				block, fields := s.sign(edit)
				c := must(Parse(block))
				if err := c.Verify(s.key); err != nil || c.DID != fields["did"] || c.Data != mst.EmptyRoot() {
					t.Errorf("got %s, %s, %v", c.DID, c.Data, err)
				}
				delete(fields, "data")
				if want := must(atdata.MarshalCBOR(fields)); !bytes.Equal(c.Partial(), want) {
					t.Errorf("the partial commit is %x, want %x", c.Partial(), want)
				}
				if whole := must(ParsePartial(c.Partial(), c.Data)); !bytes.Equal(whole.Block, block) {
					t.Errorf("put together as %x, want %x", whole.Block, block)
				}
			})
		}
	}
}

func TestNoAlteredByteVerifies(t *testing.T) {
	for curve, s := range signers() {
		block, _ := s.sign(func(o object) { o["note"] = "unknown" })
		for i := range block {
			altered := bytes.Clone(block)
			altered[i] ^= 1
			if c, err := Parse(altered); err == nil && !errors.Is(c.Verify(s.key), ErrBadSignature) {
				t.Errorf("%s: byte %d is not covered", curve, i)
			}
		}
	}
	if err := (Commit{}).Verify(signers()["k256"].key); !errors.Is(err, ErrBadSignature) {
		t.Errorf("the zero commit gives %v", err)
	}
}

func TestBadCommitsAreNamed(t *testing.T) {
	s := signers()["k256"]
	with := func(key string, value any) string {
		block, _ := s.sign(func(o object) { o[key] = value })
		return string(block)
	}
	good := with("prev", nil)
	without := func(key string) string {
		_, fields := s.sign(unchanged)
		delete(fields, key)
		return string(must(atdata.MarshalCBOR(fields)))
	}
	v1 := must(atdata.MarshalCBOR(object{"root": link(mst.EmptyRoot().String()), "sig": atdata.Bytes("s")}))
	for want, block := range map[string]string{
		"version 1":          string(v1),
		"version 2":          with("version", int64(2)),
		"version 4":          with("version", int64(4)),
		"not a DID":          with("did", "alice.example"),
		"not a TID":          with("rev", "3lmxjza3nva00"),
		"want text":          with("rev", int64(1)),
		"want a tag":         with("prev", "x"),
		"not dag-cbor":       with("data", link("bafkreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm")),
		"the limit is 4142":  with("pad", strings.Repeat("x", MaxSize)),
		"no did field":       without("did"),
		"no rev field":       without("rev"),
		"no sig field":       without("sig"),
		"no data field":      without("data"),
		"no version field":   without("version"),
		"stray bytes":        good + "\x00",
		"ends early":         good[:len(good)-1],
		"shortest form":      "\xb8\x06" + good[1:],
		"repeated or out of": "\xa7" + good[1:] + "\x67version\x03",
		"want a map":         "\x80",
	} {
		if _, err := Parse([]byte(block)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := ParsePartial([]byte(good), mst.EmptyRoot()); err == nil || !strings.Contains(err.Error(), "has a data field") {
		t.Errorf("a whole commit as a partial one gives %v", err)
	}
}

func TestWholeAndPartialLimitsAgree(t *testing.T) {
	for size, want := range map[int]bool{MaxPartialSize: true, MaxPartialSize + 1: false} {
		pad := func(n int) []byte {
			block, _ := signers()["k256"].sign(func(o object) { o["pad"] = strings.Repeat("x", n) })
			return block
		}
		block := pad(1000 + size - len(Commit{Block: pad(1000)}.Partial()))
		_, err := Parse(block)
		_, partialErr := ParsePartial(Commit{Block: block}.Partial(), mst.EmptyRoot())
		if (err == nil) != want || (partialErr == nil) != want {
			t.Errorf("partial of %d bytes: %v and %v", size, err, partialErr)
		}
	}
}

func parseRoot(path string) (Commit, error) {
	var s car.Slice
	if err := s.Parse(must(os.ReadFile(path))); err != nil {
		return Commit{}, err
	}
	block, _ := s.Get(s.Root)
	return Parse(block)
}

func TestRealCommits(t *testing.T) {
	dir := testenv.Shared(t, "corpus")
	table := strings.TrimSpace(string(must(os.ReadFile(filepath.Join(dir, "EXPECTED.tsv")))))
	for _, line := range strings.Split(table, "\n")[1:] {
		col := strings.Split(line, "\t")
		c := must(parseRoot(filepath.Join(dir, col[0])))
		if got := fmt.Sprintln(c.DID, c.Rev, c.CID(), c.Data); got != strings.Join(col[1:5], " ")+"\n" {
			t.Errorf("%s: got %s", col[0], got)
		}
		if want := syntax.TID(c.Rev).Time(); !c.Time().Equal(want) {
			t.Errorf("%s: the time is %s, want %s", col[0], c.Time(), want)
		}
	}
	for _, old := range must(os.ReadDir(filepath.Join(dir, "partial"))) {
		if _, err := parseRoot(filepath.Join(dir, "partial", old.Name())); err == nil || !strings.Contains(err.Error(), "version 2") {
			t.Errorf("%s: got %v", old.Name(), err)
		}
	}
}

func FuzzCommit(f *testing.F) {
	s := signers()["k256"]
	for _, edit := range []func(object){unchanged, func(o object) { o["x"] = []any{object{"y": nil}} }} {
		block, _ := s.sign(edit)
		f.Add(block)
		f.Add(Commit{Block: block}.Partial())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := ParsePartial(data, mst.EmptyRoot()); err == nil && (!bytes.Equal(c.Partial(), data) || c.Data != mst.EmptyRoot()) {
			t.Fatalf("the partial commit became %x", c.Partial())
		}
		c, err := Parse(data)
		if err != nil {
			return
		}
		if again, err := ParsePartial(c.Partial(), c.Data); err != nil || !bytes.Equal(again.Block, data) {
			t.Fatalf("the commit became %x, %v", again.Block, err)
		}
		if c.Verify(s.key) == nil && c.Data != mst.EmptyRoot() {
			t.Fatal("a root that was never signed verifies")
		}
	})
}

func BenchmarkParse(b *testing.B) {
	block, _ := signers()["k256"].sign(unchanged)
	for b.Loop() {
		must(Parse(block))
	}
}

func BenchmarkVerify(b *testing.B) {
	for curve, s := range signers() {
		block, _ := s.sign(unchanged)
		c := must(Parse(block))
		b.Run(curve, func(b *testing.B) {
			for b.Loop() {
				if err := c.Verify(s.key); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	b.Run("k256 in pure Go", func(b *testing.B) {
		s, digest := signers()["k256"], sha256.Sum256(nil)
		sig := must(s.private.HashAndSign(nil))
		for b.Loop() {
			if !verifyK256Go(s.key.point[:], digest[:], sig) {
				b.Fatal("refused")
			}
		}
	})
}
