package network

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/mr-tron/base58"
)

// someKey is the first k256 key of the atproto interop vectors.
const someKey = "zQ3shokFTS3brHcDQrn82RUDfCZESWL1ZdCEJwekUDPQiYBme"

func didDocument(did, keyType, key string) string {
	return fmt.Sprintf(`{"id":%[1]q,"alsoKnownAs":["https://alice.test","at://Alice.test"],
		"verificationMethod":[{"id":"#atproto_label","type":"Multikey","controller":%[1]q,"publicKeyMultibase":"z"},
			{"id":"%[1]s#atproto","type":%[2]q,"controller":%[1]q,"publicKeyMultibase":%[3]q}],
		"service":[{"id":"#chat","type":["A","B"],"serviceEndpoint":{"uri":"x"}},
			{"id":"#atproto_pds","type":"AtprotoPersonalDataServer","serviceEndpoint":"https://PDS.test:443/"}]}`, did, keyType, key)
}

func TestResolveReadsBothKeyFormsOnBothCurves(t *testing.T) {
	k256, _ := atcrypto.GeneratePrivateKeyK256()
	p256, _ := atcrypto.GeneratePrivateKeyP256()
	for legacy, private := range map[string]atcrypto.PrivateKey{"EcdsaSecp256k1VerificationKey2019": k256, "EcdsaSecp256r1VerificationKey2019": p256} {
		key, _ := private.PublicKey()
		for keyType, text := range map[string]string{"Multikey": key.Multibase(), legacy: "z" + base58.Encode(key.UncompressedBytes())} {
			inNetwork(t, Config{PLC: plc}, func(t *testing.T, n *network) {
				sent := didDocument(alice, keyType, text)
				mux := http.NewServeMux()
				mux.Handle("/"+alice, reply(200, sent))
				n.serve("plc.test:80", mux.ServeHTTP)
				raw, id, err := n.Document(t.Context(), alice)
				if err != nil || string(raw) != sent || id.Key.String() != key.DIDKey() || id.Host != pds || id.Handle != "alice.test" {
					t.Errorf("%s: %+v, %v", keyType, id, err)
				}
			})
		}
	}
}

func TestResolveKeepsFinalAnswersApartFromPassingOnes(t *testing.T) {
	good := didDocument(alice, "Multikey", someKey)
	edited := func(old, with string) http.HandlerFunc { return reply(200, strings.ReplaceAll(good, old, with)) }
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		want    error // nil for an error that may pass
	}{
		"404":                {reply(404, `{"message":"DID not registered"}`), ErrUnknownDID},
		"not available":      {reply(404, `{"message":"DID not available: `+alice+`"}`), ErrTombstoned},
		"a proxy's 404":      {reply(404, "<html>DID not available</html>"), nil},
		"an empty object":    {reply(200, "{}"), nil},
		"410":                {reply(410, ""), ErrTombstoned},
		"a bad key":          {edited(someKey, "zQ3sh"), ErrUnknownDID},
		"another's key":      {edited(`"controller":"`+alice, `"controller":"`+bob), ErrUnknownDID},
		"no PDS":             {edited("AtprotoPersonalDataServer", "Other"), ErrUnknownDID},
		"a PDS with a path":  {edited(":443/", "/admin?"), ErrUnknownDID},
		"500":                {reply(500, ""), nil},
		"429":                {reply(429, ""), nil},
		"a web page":         {reply(200, "<html>"), nil},
		"another's document": {edited(alice, bob), nil},
		"a huge document":    {reply(200, good+strings.Repeat(" ", maxSmallBody)), nil},
	} {
		inNetwork(t, Config{PLC: plc}, func(t *testing.T, n *network) {
			n.serve("plc.test:80", c.handler)
			_, err := n.Resolve(t.Context(), alice)
			for _, final := range []error{ErrUnknownDID, ErrTombstoned} {
				if err == nil || errors.Is(err, final) != errors.Is(c.want, final) {
					t.Errorf("%s: %v", name, err)
				}
			}
		})
	}
}

func TestHowADIDWebEnds(t *testing.T) {
	const web = "did:web:alice.test"
	inNetwork(t, Config{}, func(t *testing.T, n *network) {
		n.serve("alice.test:443", reply(410, ""))
		if _, err := n.Resolve(t.Context(), web); !errors.Is(err, ErrTombstoned) {
			t.Errorf("410: %v", err)
		}
	})
	for name, c := range map[string]struct {
		did              string
		denied           bool
		proxied, unknown bool
	}{
		"no such domain":    {did: web, denied: true, unknown: true},
		"DNS is down":       {did: web},
		"no such proxy":     {did: web, denied: true, proxied: true},
		"no such directory": {did: alice, denied: true},
	} {
		inNetwork(t, Config{PLC: plc}, func(t *testing.T, n *network) {
			if c.proxied {
				n.useProxy()
			}
			n.dial = func(context.Context, *net.Dialer, string, string) (net.Conn, error) {
				return nil, &net.OpError{Op: "dial", Err: &net.DNSError{IsNotFound: c.denied}}
			}
			if _, err := n.Resolve(t.Context(), c.did); err == nil || errors.Is(err, ErrUnknownDID) != c.unknown {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

func TestWhereDIDsAreResolved(t *testing.T) {
	for _, c := range []struct {
		did, addr string
		allow     bool
		want      error
	}{
		{did: "did:web:alice.test", addr: "alice.test:443"},
		{did: "did:web:localhost%3A2583", addr: "localhost:2583", allow: true},
		{did: "did:web:localhost%3A2583", want: ErrPrivateHost},
		{did: "did:web:alice.test%3A8443", allow: true, want: ErrUnknownDID},
		{did: "did:web:alice.test:user", want: ErrUnknownDID},
		{did: "did:web:localhost:2583", allow: true, want: ErrUnknownDID},
		{did: "did:web:10.0.0.1", want: ErrUnknownDID},
		{did: "did:plc:..%2Fexport", want: ErrUnknownDID},
		{did: "did:key:" + someKey, want: ErrUnknownDID},
		{did: "did:plc:a/b", want: ErrUnknownDID},
	} {
		inNetwork(t, Config{PLC: plc, AllowPrivateHosts: c.allow}, func(t *testing.T, n *network) {
			mux := http.NewServeMux()
			mux.Handle("/.well-known/did.json", reply(200, didDocument(c.did, "Multikey", someKey)))
			n.serve(c.addr, mux.ServeHTTP)
			if _, err := n.Resolve(t.Context(), c.did); !errors.Is(err, c.want) || c.want != nil && n.dialled() != 0 {
				t.Errorf("%s: %v, after %d dials", c.did, err, n.dialled())
			}
		})
	}
}

func TestResolveHandleTriesDNSAndThenHTTPS(t *testing.T) {
	const unknown, passing = "unknown", "passing"
	for name, c := range map[string]struct {
		txt       []string // nil for a failing server
		wellKnown http.HandlerFunc
		want      string
	}{
		"DNS":               {[]string{"v=spf1", "did=" + alice, "did=" + alice}, reply(200, bob), alice},
		"HTTPS":             {[]string{"did=junk"}, reply(200, "\uFEFF"+bob+"\r\n"), bob},
		"HTTPS, DNS down":   {nil, reply(200, bob), bob},
		"neither":           {[]string{}, reply(404, ""), unknown},
		"a web page":        {[]string{}, reply(200, "<html>"), unknown},
		"two DIDs in DNS":   {[]string{"did=" + alice, "did=" + bob}, reply(404, ""), unknown},
		"DNS down":          {nil, reply(404, ""), passing},
		"the web site down": {[]string{}, reply(502, ""), passing},
	} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.txt["_atproto.alice.test."] = c.txt
			mux := http.NewServeMux()
			mux.Handle("/.well-known/atproto-did", c.wellKnown)
			n.serve("alice.test:443", mux.ServeHTTP)
			got, err := n.ResolveHandle(t.Context(), "Alice.test")
			if errors.Is(err, ErrUnknownHandle) {
				got = unknown
			} else if err != nil {
				got = passing
			}
			if got != c.want {
				t.Errorf("%s: %s, %v", name, got, err)
			}
		})
	}
	inNetwork(t, Config{}, func(t *testing.T, n *network) {
		for _, handle := range []string{"printer.local", "alice", "a.test/x?"} {
			if _, err := n.ResolveHandle(t.Context(), handle); !errors.Is(err, ErrUnknownHandle) || n.dialled() != 0 {
				t.Errorf("%s: %v", handle, err)
			}
		}
	})
}

func TestLookupChecksAHandleInBothDirections(t *testing.T) {
	inNetwork(t, Config{PLC: plc, HandleResolver: "http://resolver.test"}, func(t *testing.T, n *network) {
		n.serve("plc.test:80", reply(200, didDocument(alice, "Multikey", someKey)))
		n.serve("resolver.test:80", func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/xrpc/com.atproto.identity.resolveHandle" || r.FormValue("handle") == "nobody.test" {
				reply(400, `{"error":"InvalidRequest","message":"Unable to resolve handle"}`)(w, r)
				return
			}
			fmt.Fprintf(w, `{"did":%q}`, alice)
		})
		for id, want := range map[string]error{alice: nil, "ALICE.test": nil, "impostor.test": ErrUnknownHandle, "nobody.test": ErrUnknownHandle} {
			did, ident, err := n.Lookup(t.Context(), id)
			if !errors.Is(err, want) || want == nil && (did != alice || ident.Host != pds) {
				t.Errorf("%s: %q, %+v, %v", id, did, ident, err)
			}
		}
	})
}

func FuzzDocument(f *testing.F) {
	f.Add([]byte(didDocument(alice, "Multikey", someKey)))
	f.Add([]byte(didDocument(alice, "EcdsaSecp256r1VerificationKey2019", someKey)))
	f.Fuzz(func(t *testing.T, data []byte) {
		var doc document
		if doc.parse(data, alice) != nil {
			return
		}
		if id, err := doc.identity(); err == nil && (id.Key.IsZero() || !strings.HasPrefix(id.Host, "http") || strings.Count(id.Host, "/") != 2) {
			t.Errorf("%+v", id)
		}
	})
}
