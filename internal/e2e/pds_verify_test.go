//go:build e2e

package e2e

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/repo"

	"github.com/starmirror/starmirror/internal/testenv"
)

//go:embed pds_verify.mjs
var verifyScript string

// verifyWithOthers has indigo, and then @atproto/repo, check what the mirror serves against the PDS's records and the directory's key.
func verifyWithOthers(t *testing.T, pds *referencePDS, mirror *testenv.Process) {
	type account struct {
		DID   string   `json:"did"`
		Key   string   `json:"key"`
		Paths []string `json:"paths"` // to prove, present or absent
	}
	var accounts []account
	var got, want struct{ Repos, Records, Present, Absent, Slices int }
	for role, did := range pds.dids {
		if withdrawnRole(role) {
			continue
		}
		a := account{did, pds.signingKey(t, did), []string{"a.a.a/first", "com.example.note/twin-c", "z.z.z/last"}}
		records := pds.export(t, did).Records
		collections := map[string]bool{}
		for i, path := range slices.Sorted(maps.Keys(records)) {
			collection, _, _ := strings.Cut(path, "/")
			if collections[collection] = true; i%10 == 0 || strings.Contains(path, "/twin") || strings.HasSuffix(path, "/large") {
				a.Paths = append(a.Paths, path, path+"-absent")
			}
		}
		signedRepo(t, askXRPC(t, mirror.URL, "sync.getRepo?did="+did), a.Key)
		for _, path := range a.Paths {
			collection, rkey, _ := strings.Cut(path, "/")
			proof := signedRepo(t, askXRPC(t, mirror.URL, "sync.getRecord?did="+did+"&collection="+collection+"&rkey="+rkey), a.Key)
			value, err := proof.MST.Get([]byte(path))
			if err != nil || (value == nil) != (records[path] == nil) {
				t.Fatalf("indigo finds %v at %s: %v", value, path, err)
			}
			if value == nil {
				want.Absent++
				continue
			}
			want.Present++
			if block, err := proof.RecordStore.Get(t.Context(), *value); err != nil || !bytes.Equal(block.RawData(), records[path]) {
				t.Errorf("the proof of %s lacks its record: %v", path, err)
			}
		}
		accounts = append(accounts, a)
		want.Repos++
		want.Records += len(records)
		want.Slices += len(collections)
	}

	job, _ := json.Marshal(map[string]any{"pds": pds.url, "mirror": mirror.URL, "accounts": accounts})
	cmd := exec.Command(filepath.Join(pds.dir, "node_modules", ".bin", "node"), "--input-type=module", "--eval", verifyScript)
	cmd.Dir, cmd.Stdin = pds.dir, bytes.NewReader(job) // imports resolve from the working folder
	if err := json.Unmarshal(outputOf(t, cmd), &got); err != nil || got != want {
		t.Errorf("@atproto/repo verified %+v, want %+v: %v", got, want, err)
	}
	t.Logf("verified: %+v", got)
}

func signedRepo(t *testing.T, r httpReply, didKey string) *repo.Repo {
	t.Helper()
	key, err := atcrypto.ParsePublicDIDKey(didKey)
	if err != nil {
		t.Fatal(err)
	}
	commit, loaded, err := repo.LoadRepoFromCAR(t.Context(), bytes.NewReader(r.body))
	if err == nil {
		err = commit.VerifySignature(key)
	}
	if err != nil {
		t.Fatalf("indigo refuses a CAR (%s): %v", r.outcome(), err)
	}
	return loaded
}
