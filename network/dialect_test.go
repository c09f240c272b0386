package network

import (
	"bytes"
	"compress/flate"
	"compress/zlib"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

const someRow = `{"did":"` + alice + `","active":true,"cid":"` + someCID + `","rev":"` + someRev + `","repos":[]}`

// askAll calls getLatestCommit, getRepoStatus and listRepos.
func (n *network) askAll() (errs [3]error) {
	_, _, errs[0] = n.LatestCommit(n.t.Context(), pds, alice)
	_, errs[1] = n.RepoStatus(n.t.Context(), pds, alice)
	_, _, errs[2] = n.ListRepos(n.t.Context(), pds, "")
	return errs
}

func (n *network) requests() int64 { return n.hosts.get(pds).requests.Load() }

func TestAMethodThatAHostLacksIsNotAskedForADay(t *testing.T) {
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		asked   int64
	}{
		"501":               {reply(501, ""), 1},
		"by name":           {reply(404, `{"error":"MethodNotImplemented"}`), 1},
		"by message":        {reply(404, `{"error":"NotFound","message":"Method not found"}`), 1},
		"the reference PDS": {reply(400, `{"error":"InvalidRequest","message":"No service configured for a.b.c"}`), 1},
		"a login":           {reply(401, `{"error":"AuthMissing"}`), unroutedTimes},
		"a bare 404":        {reply(404, ""), unroutedTimes},
		"a web page":        {reply(404, "<html>"), unroutedTimes},
		"a redirect":        {reply(302, "", "Location", "https://mirror.test/"), unroutedTimes},
	} {
		for i, method := range []string{getLatestCommit, getRepoStatus, listRepos} {
			inNetwork(t, Config{}, func(t *testing.T, n *network) {
				mux := http.NewServeMux()
				mux.Handle("/", reply(200, someRow))
				mux.Handle(syncPath+method, c.handler)
				n.serve("pds.test:443", mux.ServeHTTP)
				n.serve("mirror.test:443", reply(200, someRow))
				for day := range int64(2) {
					for range 10 {
						for j, err := range n.askAll() {
							if errors.Is(err, ErrUnsupported) != (i == j) || (err == nil) == (i == j) {
								t.Fatalf("%s for %s, call %d: %v", name, method, j, err)
							}
						}
						time.Sleep(time.Hour)
					}
					if got := n.requests(); got != (day+1)*(20+c.asked) {
						t.Errorf("%s for %s: %d requests by day %d", name, method, got, day)
					}
					time.Sleep(lackedFor)
				}
			})
		}
	}
}

func TestAPassing404ForEverythingIsNotRemembered(t *testing.T) {
	inNetwork(t, Config{}, func(t *testing.T, n *network) {
		var down atomic.Bool
		n.serve("pds.test:443", func(w http.ResponseWriter, r *http.Request) {
			if down.Load() {
				w.WriteHeader(http.StatusNotFound)
			}
			_, _ = io.WriteString(w, someRow)
		})
		for round := range 10 {
			down.Store(round%2 == 0)
			for range 10 {
				for _, err := range n.askAll() {
					if (err != nil) != down.Load() || inactiveStatus(err) != "" {
						t.Fatalf("round %d: %v", round, err)
					}
				}
			}
		}
	})
}

func TestARefusedExportSaysNothingOfTheNext(t *testing.T) {
	inNetwork(t, Config{}, func(t *testing.T, n *network) {
		n.serve("pds.test:443", func(w http.ResponseWriter, r *http.Request) {
			if r.FormValue("did") == alice {
				w.WriteHeader(http.StatusNotImplemented)
			}
			_, _ = io.WriteString(w, someCAR)
		})
		for range 5 {
			_, refused := n.download(pds, alice)
			if _, err := n.download(pds, bob); err != nil || !errors.Is(refused, ErrUnsupported) {
				t.Fatalf("%v, and then %v", refused, err)
			}
		}
	})
}

func TestNoStatusCountsAfterARedirect(t *testing.T) {
	for _, far := range []http.HandlerFunc{
		reply(400, `{"error":"RepoDeactivated"}`), reply(400, `{"error":"RepoDeleted"}`), reply(410, ""),
		reply(200, someRow), reply(200, `{"active":false,"repos":[]}`), reply(302, "", "Location", pds+"/back"),
	} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			mux := http.NewServeMux()
			mux.Handle("/", reply(302, "", "Location", "https://mirror.test/"))
			mux.Handle("/back", reply(400, `{"error":"RepoTakendown"}`))
			n.serve("pds.test:443", mux.ServeHTTP)
			n.serve("mirror.test:443", far)
			_, exportErr := n.download(pds, alice)
			_, didErr := n.Resolve(t.Context(), "did:web:pds.test")
			errs := n.askAll()
			for i, err := range append(errs[:], exportErr, didErr) {
				if err == nil || inactiveStatus(err) != "" || errors.Is(err, ErrTombstoned) {
					t.Errorf("call %d: %v", i, err)
				}
			}
		})
	}
}

func TestOneOddFieldCostsNoOther(t *testing.T) {
	const rev = `"rev":"` + someRev + `"`
	for fields, want := range map[string]Listing{
		`"active":"false",` + rev:                          {Rev: someRev},
		`"active":0,"status":"Takendown","rev":7`:          {Status: "takendown"},
		`"status":"deactivated","rev":null`:                {Status: "deactivated"},
		`"active":null,"status":"deleted","head":[]`:       {Status: "deleted"},
		`"is_active":false,"status":{"a":1}`:               {},
		`"active":false,"status":"active"`:                 {},
		`"status":"throttled"`:                             {Active: true},
		`"active":"true","rev":"3jzfcijpj2z2"`:             {Active: true},
		`"active":{},"status":5,"head":false,` + rev:       {Active: true, Rev: someRev},
		`"isActive":true,"revision":"` + someRev + `"`:     {Active: true, Rev: someRev},
		`"active":true,"status":"deactivated","x":[[[1]]]`: {Active: true},
	} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			want.DID = alice
			n.serve("pds.test:443", reply(200, `{`+fields+`,"cursor":1000,"repos":[[],{"did":"`+alice+`",`+fields+`}]}`))
			if got, err := n.RepoStatus(t.Context(), pds, alice); got != want || err != nil {
				t.Errorf("the status %s: %+v, %v", fields, got, err)
			}
			if got, next, err := n.ListRepos(t.Context(), pds, ""); len(got) != 1 || got[0] != want || next != "1000" {
				t.Errorf("the row %s: %+v, %q, %v", fields, got, next, err)
			}
		})
	}
}

func TestLatestCommitGivesTheHalfThatIsGood(t *testing.T) {
	for body, want := range map[string]struct {
		cid bool
		rev string
	}{
		`{"cid":"` + someCID + `","rev":"3jzfcijpj2z2"}`:              {true, ""},
		`{"commit":"` + someCID + `","rev":5}`:                        {true, ""},
		`{"cid":null,"rev":"` + someRev + `"}`:                        {false, someRev},
		`{"cid":{"$link":"` + someCID + `"},"rev":"` + someRev + `"}`: {true, someRev},
	} {
		inNetwork(t, Config{}, func(t *testing.T, n *network) {
			n.serve("pds.test:443", reply(200, body))
			cid, rev, err := n.LatestCommit(t.Context(), pds, alice)
			if err != nil || rev != want.rev || cid.IsZero() == want.cid || want.cid && cid.String() != someCID {
				t.Errorf("%s: %v, %q, %v", body, cid, rev, err)
			}
		})
	}
}

func TestOddDIDDocumentsResolve(t *testing.T) {
	for _, doc := range []string{
		`{"alsoKnownAs":"at://alice.test","verificationMethod":{"id":"#atproto","publicKeyMultibase":"` + someKey + `"},
			"service":{"id":"atproto_pds","endpoint":"` + pds + `"}}`,
		`{"id":"` + alice + `","alsoKnownAs":[7,null,"at://alice.test"],
			"verificationMethod":["x",null,{"id":"#atproto","type":"EcdsaSecp256k1VerificationKey2019","controller":null,"publicKeyMultibase":"did:key:` + someKey + `"}],
			"service":[1,{"id":"#atproto_pds","type":["AtprotoPersonalDataServer"],"serviceEndpoint":["` + pds + `"]}]}`,
	} {
		inNetwork(t, Config{PLC: plc}, func(t *testing.T, n *network) {
			n.serve("plc.test:80", reply(200, doc))
			if id, err := n.Resolve(t.Context(), alice); err != nil || id.Key.String() != "did:key:"+someKey || id.Host != pds || id.Handle != "alice.test" {
				t.Errorf("%s: %+v, %v", doc, id, err)
			}
		})
	}
}

// encoded returns text in each Content-Encoding, as names and bodies.
func encoded(text string) [][2]string {
	var wrapped, raw bytes.Buffer
	rawWriter, _ := flate.NewWriter(&raw, flate.BestSpeed)
	for _, w := range []io.WriteCloser{zlib.NewWriter(&wrapped), rawWriter} {
		_, _ = io.WriteString(w, text)
		w.Close()
	}
	return [][2]string{
		{"identity", text}, {"gzip", text}, {"gzip", gzipped(text)}, {"zstd", zstded(text)},
		{"zstd, gzip", gzipped(zstded(text))}, {"deflate", wrapped.String()}, {"Deflate", raw.String()},
	}
}

func TestEveryReplyIsDecoded(t *testing.T) {
	for _, c := range []struct {
		code       int
		body, want string
	}{
		{200, someRow, ""},
		{400, `{"error":"RepoTakendown"}`, "takendown"},
		{200, someRow + strings.Repeat(" ", maxSmallBody), "longer than"},
	} {
		for _, e := range encoded(c.body) {
			inNetwork(t, Config{}, func(t *testing.T, n *network) {
				n.serve("pds.test:443", reply(c.code, e[1], "Content-Encoding", e[0]))
				if _, _, err := n.LatestCommit(t.Context(), pds, alice); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
					t.Errorf("%s: %v; want %q", e[0], err, c.want)
				}
			})
		}
	}
}

func TestWhatIsNoRepoIsAFailedDownload(t *testing.T) {
	for body, want := range map[string]string{
		"":                                   "is empty",
		`{"error":"RepoNotFound"}`:           "text in place of an export",
		strings.Repeat("<p>Sorry</p>", 9999): "text in place of an export",
		"\x3a\xa2eroots\x81\xd8\x2a\x58\x25\x00\x01\x71\x12\x20" + strings.Repeat("h", 32) + "gversion\x01": "after its CAR header",
	} {
		for _, e := range encoded(body) {
			inNetwork(t, Config{}, func(t *testing.T, n *network) {
				n.serve("pds.test:443", reply(200, e[1], "Content-Encoding", e[0], "Content-Type", "application/vnd.ipld.car"))
				if _, err := n.download(pds, alice); err == nil || !strings.Contains(err.Error(), want) || inactiveStatus(err) != "" {
					t.Errorf("%.30q in %s: %v", body, e[0], err)
				}
			})
		}
	}
}

func TestADeadHostBehindACDNIsBackedOff(t *testing.T) {
	inNetwork(t, Config{}, func(t *testing.T, n *network) {
		n.serve("pds.test:443", reply(522, "<html>"))
		var err error
		for range 20 {
			_, err = n.download(pds, alice)
		}
		if busyFor(err) == 0 || !strings.Contains(err.Error(), "HTTP 522") || n.requests() > 6 {
			t.Errorf("%v, after %d requests", err, n.requests())
		}
	})
}
