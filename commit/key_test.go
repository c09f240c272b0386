package commit

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/mr-tron/base58"

	"github.com/starmirror/starmirror/internal/testenv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func vectors[T any](t *testing.T, name string) (v []T) {
	t.Helper()
	data := must(os.ReadFile(testenv.Shared(t, "corpus", "interop", "crypto", name)))
	if err := json.Unmarshal(data, &v); err != nil || len(v) == 0 {
		t.Fatalf("%s: %d cases, %v", name, len(v), err)
	}
	return v
}

// verdict checks a signature by this build's path and, for k256, by the pure-Go one too.
func verdict(t *testing.T, key Key, message, sig []byte) bool {
	t.Helper()
	digest := sha256.Sum256(message)
	err := key.verify(digest, sig)
	if err != nil && !errors.Is(err, ErrBadSignature) {
		t.Errorf("got %v", err)
	}
	if key.curve == k256 && verifyK256Go(key.point[:], digest[:], sig) != (err == nil) {
		t.Errorf("pure Go disagrees with %v on %x", err, sig)
	}
	return err == nil
}

func TestInteropSignatures(t *testing.T) {
	for _, c := range vectors[struct {
		Comment, MessageBase64, PublicKeyDid, SignatureBase64 string
		ValidSignature                                        bool
	}](t, "signature-fixtures.json") {
		decode := base64.RawStdEncoding.DecodeString
		if verdict(t, must(ParseKey(c.PublicKeyDid)), must(decode(c.MessageBase64)), must(decode(c.SignatureBase64))) != c.ValidSignature {
			t.Errorf("wrong verdict: %s", c.Comment)
		}
	}
}

func TestInteropKeys(t *testing.T) {
	type pair struct{ PrivateKeyBytesHex, PrivateKeyBytesBase58, PublicDidKey string }
	for _, c := range append(vectors[pair](t, "w3c_didkey_K256.json"), vectors[pair](t, "w3c_didkey_P256.json")...) {
		var private atcrypto.PrivateKey
		if c.PrivateKeyBytesHex != "" {
			private = must(atcrypto.ParsePrivateBytesK256(must(hex.DecodeString(c.PrivateKeyBytesHex))))
		} else {
			private = must(atcrypto.ParsePrivateBytesP256(must(base58.Decode(c.PrivateKeyBytesBase58))))
		}
		key := must(ParseKey(c.PublicDidKey))
		var stored Key
		if err := stored.UnmarshalBinary(must(key.AppendBinary(nil))); err != nil || stored != key {
			t.Errorf("%s was stored as %s, %v", key, stored, err)
		}
		if key.String() != c.PublicDidKey || key != must(ParseKey(strings.TrimPrefix(c.PublicDidKey, "did:key:"))) {
			t.Errorf("%s became %s", c.PublicDidKey, key)
		}
		if !verdict(t, key, []byte("m"), must(private.HashAndSign([]byte("m")))) {
			t.Errorf("%s refuses its own signature", key)
		}
	}
}

func TestOddSignaturesAndPointsVerifyNothing(t *testing.T) {
	for name, s := range signers() {
		message := []byte("m")
		sig := must(s.private.HashAndSign(message))
		zeros, ones := make([]byte, 32), []byte(strings.Repeat("\xff", 32))
		for _, odd := range [][]byte{
			nil, sig[:63], append(sig[:64:64], 0),
			append(zeros, sig[32:]...), append(sig[:32:32], zeros...),
			append(ones[:32:32], sig[32:]...), append(sig[:32:32], ones...),
		} {
			if verdict(t, s.key, message, odd) {
				t.Errorf("%s accepts %x", name, odd)
			}
		}
		offCurve := s.key
		offCurve.point[40]++
		if verdict(t, offCurve, message, sig) || verdict(t, Key{}, message, sig) {
			t.Errorf("%s: a key that is no point verifies", name)
		}
	}
}

func TestBadKeysAreRefused(t *testing.T) {
	multibase := func(s string) string { return "z" + base58.Encode([]byte(s)) }
	noPoint := "\x02" + strings.Repeat("\xff", 32)
	for _, s := range []string{
		"", "z", "did:key:", "did:key:z0OIl", "z" + strings.Repeat("2", 1<<20),
		multibase("\xed\x01" + noPoint), multibase(k256Codec + noPoint), multibase(p256Codec + noPoint), multibase(k256Codec),
	} {
		if key, err := ParseKey(s); err == nil || !key.IsZero() || len(err.Error()) > 200 {
			t.Errorf("%.60q: got %s, %.300v", s, key, err)
		}
	}
	key := signers()["k256"].key
	good := must(key.AppendBinary(nil))
	for _, data := range [][]byte{good[:1], good[:65], append([]byte{9}, good[1:]...)} {
		if new(Key).UnmarshalBinary(data) == nil {
			t.Errorf("%x was accepted", data)
		}
	}
	if err := key.UnmarshalBinary(must(Key{}.AppendBinary(nil))); err != nil || !key.IsZero() {
		t.Errorf("the zero key was stored as %s, %v", key, err)
	}
}

func FuzzParseKey(f *testing.F) {
	for _, s := range signers() {
		f.Add(s.key.String()[len(didKeyPrefix):])
	}
	f.Fuzz(func(t *testing.T, s string) {
		if key, err := ParseKey(s); err == nil {
			theirs, err := atcrypto.ParsePublicMultibase(strings.TrimPrefix(s, didKeyPrefix))
			if err != nil || theirs.DIDKey() != key.String() {
				t.Fatalf("we read %s, and indigo %v, %v", key, theirs, err)
			}
		}
	})
}
