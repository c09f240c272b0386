package server

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/atclient"
	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/bluesky-social/indigo/atproto/lexicon"
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

// A schema is the lexicon of one method.
type schema struct {
	id      string
	catalog *lexicon.BaseCatalog
	query   lexicon.SchemaQuery
}

func loadSchema(t *testing.T, target string) schema {
	id := strings.TrimPrefix(target, "/xrpc/")
	var file lexicon.SchemaFile
	check(t, json.Unmarshal(must(os.ReadFile(filepath.Join(testenv.Root(t), "docs", "lexicons", id+".json"))), &file))
	s := schema{id, lexicon.NewBaseCatalog(), file.Defs["main"].Inner.(lexicon.SchemaQuery)}
	// indigo validates only records, so the reply poses as one.
	if body := s.query.Output.Schema; body != nil {
		file.Defs["main"] = lexicon.SchemaDef{Inner: lexicon.SchemaRecord{Type: "record", Key: "any", Record: body.Inner.(lexicon.SchemaObject)}}
	}
	check(t, s.catalog.AddSchemaFile(file))
	return s
}

func (s schema) validate(t *testing.T, body []byte) error {
	data := must(atdata.UnmarshalJSON(body))
	s.declares(t, s.query.Output.Schema.Inner.(lexicon.SchemaObject), data)
	data["$type"] = s.id
	return lexicon.ValidateRecord(s.catalog, data, s.id, 0)
}

// declares fails for a field that the lexicon lacks, which validation would let pass.
func (s schema) declares(t *testing.T, object lexicon.SchemaObject, data map[string]any) {
	for name, value := range data {
		property, ok := object.Properties[name]
		if !ok {
			t.Errorf("%s does not declare %s", s.id, name)
		} else if ref, ok := property.Inner.(lexicon.SchemaRef); ok {
			s.declares(t, must(s.catalog.Resolve(s.id+ref.Ref)).Def.(lexicon.SchemaObject), value.(map[string]any))
		}
	}
}

func TestRepliesFitTheirLexicons(t *testing.T) {
	net := startNetwork(t)
	net.NewAccount(simnet.AccountConfig{})
	active, withdrawn := net.NewAccount(simnet.AccountConfig{Records: 30}), net.NewAccount(simnet.AccountConfig{})
	n := startNode(t, net)
	withdrawn.Suspend().Emit()
	neverCopied, pending := net.NewAccount(simnet.AccountConfig{}), net.NewAccount(simnet.AccountConfig{})
	neverCopied.Deactivate().Emit()
	gate := pending.Host().Gate(pending.DID(), simnet.BeforeSnapshot)
	pending.Announce().Emit()
	<-gate.Arrived()
	n.await(withdrawn, neverCopied)

	info := loadSchema(t, getRepoInfo)
	for _, a := range net.Accounts() {
		check(t, info.validate(t, n.get(getRepoInfo+"?did="+a.DID()).ok().body))
	}
	if info.validate(t, []byte(`{"did":"did:plc:a","active":true,"archive":{},"syncState":{"state":"pending"}}`)) == nil {
		t.Error("a reply without archive.available passes")
	}
	check(t, loadSchema(t, getStats).validate(t, n.get(getStats).ok().body))

	values := map[string]string{"did": active.DID(), "since": active.State().Rev, "collection": likes, "accept": "star-lite", "shard": "0/1"}
	for _, method := range []string{getRepo, getRepoInfo, getStats} {
		query := "?"
		for name := range loadSchema(t, method).query.Parameters.Properties {
			n.get(method+"?"+name+"=%21").refused(400, "InvalidRequest")
			query += name + "=" + values[name] + "&"
		}
		n.get(method + query).ok()
	}

	// For the standard methods, indigo's generated client stands in for their lexicons.
	client := atclient.NewAPIClient(n.url)
	rows := must(atproto.SyncListRepos(t.Context(), client, "", 100)).Repos
	for _, r := range rows {
		must(syntax.ParseCID(r.Head))
		must(syntax.ParseTID(r.Rev))
		if want := net.Account(r.Did).State().Status; r.Active == nil || *r.Active != (want == simnet.Active) {
			t.Errorf("an account with the status %q is listed as %+v", want, r)
		}
	}
	if len(rows) != 4 {
		t.Errorf("%d rows, want all but the pending one", len(rows))
	}
	described := must(atproto.RepoDescribeRepo(t.Context(), client, active.Handle()))
	byCollection := must(atproto.SyncListReposByCollection(t.Context(), client, described.Collections[0], "", 10))
	if len(byCollection.Repos) != 1 || byCollection.Repos[0].Did != active.DID() {
		t.Errorf("by collection: %+v", byCollection)
	}
}
