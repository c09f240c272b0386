package simulation

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/star"
)

// A reply is what the mirror answers for one repo: a whole CAR, or an error's name.
type reply struct {
	car     []byte
	refusal string
}

func getRepo(ctx context.Context, client *http.Client, base, did string) (reply, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, base+"/xrpc/com.atproto.sync.getRepo?did="+url.QueryEscape(did), nil)
	if err != nil {
		return reply{}, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return reply{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode == http.StatusOK {
		return reply{car: body}, err
	}
	var refusal struct{ Error string }
	err = json.Unmarshal(body, &refusal)
	return reply{refusal: refusal.Error}, err
}

// watch keeps reading repos until the returned function is called, and fails the
// test for any that is served in a state which its account never signed.
func watch(t *testing.T, transport *http.Transport, network *simnet.Network, base func() string, pause time.Duration) (stop func() (served int)) {
	ctx, cancel := context.WithCancel(t.Context())
	client := &http.Client{Transport: transport}
	served := 0
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			accounts := network.Accounts()
			a := accounts[i%len(accounts)]
			// An error here is a daemon that is restarting.
			if r, err := getRepo(ctx, client, base(), a.DID()); err == nil && r.refusal == "" {
				export, err := simnet.ReadCAR(bytes.NewReader(r.car))
				if served++; err != nil || export.DID != a.DID() || !a.Signed(export.Commit) {
					t.Errorf("%s was served in a state that it never signed (%v)", a.DID(), err)
				}
			}
			time.Sleep(pause)
		}
	})
	stop = func() int {
		cancel()
		wg.Wait()
		client.CloseIdleConnections()
		return served
	}
	t.Cleanup(func() { stop() })
	return stop
}

// matches checks that the mirror's answer and its archive file both show the account as it truly is.
func matches(ctx context.Context, client *http.Client, base, data string, relay *simnet.Relay, a *simnet.Account) error {
	r, err := getRepo(ctx, client, base, a.DID())
	if err != nil {
		return err
	}
	refusals := map[simnet.Status]string{
		simnet.Deactivated: "RepoDeactivated", simnet.Takendown: "RepoTakendown", simnet.Suspended: "RepoSuspended", simnet.Deleted: "RepoNotFound",
	}
	want := refusals[a.State().Status]
	// The relay goes on giving the status that a wiped host has lost.
	if a.Host().Lost(a) && (want == "" || r.refusal == "RepoNotFound") {
		want = "RepoNotFound"
	}
	// With two reasons to refuse, either name is right.
	if relay.TakenDown(a) && (want == "" || r.refusal == "RepoTakendown") {
		want = "RepoTakendown"
	}
	if r.refusal != want {
		return fmt.Errorf("%s: the answer is %q, want %q", a.DID(), r.refusal, want)
	}
	pack, err := os.ReadFile(filepath.Join(data, "archives", archive.FileName(a.DID())))
	if want != "" {
		if !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s is withdrawn, and still has a pack", a.DID())
		}
		return nil
	}
	if err := errors.Join(err, a.Compare(bytes.NewReader(r.car))); err != nil {
		return fmt.Errorf("%s: %w", a.DID(), err)
	}
	reader, err := star.Open(bytes.NewReader(pack), star.Options{})
	if err != nil {
		return err
	}
	defer reader.Close()
	var car bytes.Buffer
	if err := errors.Join(star.Convert(&car, reader, star.FormatCAR, star.Options{}), a.Compare(&car)); err != nil {
		return fmt.Errorf("the pack of %s: %w", a.DID(), err)
	}
	return nil
}
