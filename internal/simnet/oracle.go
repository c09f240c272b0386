package simnet

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

// A State is the truth about an account at one moment.
type State struct {
	DID    string
	DIDKey string
	Commit string // the commit's CID
	Rev    string // the signed rev
	Root   string
	// Records is their count, which is unknown (0) for an account that [Network.ServeFile] made.
	Records int
	// Status is the host's word, or Deleted for a tombstoned DID. It leaves out a relay's takedown.
	Status Status
}

// State returns the account's current state.
func (a *Account) State() State {
	a.mu.Lock()
	defer a.mu.Unlock()
	head, status := a.head(), a.status
	if a.tombstoned {
		status = Deleted
	}
	return State{
		DID: a.did, DIDKey: a.key.didKey(), Commit: head.commit.cid.String(), Rev: head.rev,
		Root: head.root.String(), Records: head.records, Status: status,
	}
}

// Signed reports whether commit is the CID of a state that the account ever really had. A forgery is none.
func (a *Account) Signed(commit string) bool {
	raw, err := base32Lower.DecodeString(strings.TrimPrefix(commit, "b"))
	if err != nil || len(raw) != cidLen || string(raw[:len(cidPrefix)]) != cidPrefix {
		return false
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Contains(a.signed, digest(raw[len(cidPrefix):]))
}

func (a *Account) current() *snapshot {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.head()
}

// Records returns the current records by path. The caller must not change their bytes.
func (a *Account) Records() map[string][]byte { return a.recordsOf(a.current()) }

func (a *Account) recordsOf(s *snapshot) map[string][]byte {
	if a.file != "" {
		export, err := ReadCAR(bytes.NewReader(a.CAR()))
		must(err)
		return export.Records
	}
	records := make(map[string][]byte, s.records)
	s.tree.walk(func(*node) {}, func(e *entry) { records[e.path] = e.record.data })
	return records
}

// CAR returns the current state as a host without faults exports it, whatever the status.
func (a *Account) CAR() []byte {
	if a.file != "" {
		data, err := os.ReadFile(a.file)
		must(err)
		return data
	}
	var car bytes.Buffer
	head := a.current()
	must(writeCAR(&car, head.commit.cid, head.exportParts()))
	return car.Bytes()
}

// Compare reads a CAR with [ReadCAR]. It returns nil if that has the account's current commit and exactly
// its records, and otherwise an error that says how they differ.
func (a *Account) Compare(car io.Reader) error {
	got, err := ReadCAR(car)
	if err != nil {
		return fmt.Errorf("%s: %w", a.did, err)
	}
	head := a.current()
	var differences []string
	if got.DID != a.did {
		differences = append(differences, "is the repo of "+got.DID)
	}
	if got.Commit != head.commit.cid.String() {
		origin := "never signed"
		if a.Signed(got.Commit) {
			origin = "signed earlier"
		}
		differences = append(differences,
			fmt.Sprintf("has commit %s (rev %s, %s), want %s (rev %s)", got.Commit, got.Rev, origin, head.commit.cid, head.rev))
	}
	differences = append(differences, diffRecords(got.Records, a.recordsOf(head))...)
	if len(differences) == 0 {
		return nil
	}
	return fmt.Errorf("%s: the CAR %s", a.did, strings.Join(differences, "; "))
}

func diffRecords(got, want map[string][]byte) (differences []string) {
	var missing, extra, altered []string
	for path, record := range want {
		if other, ok := got[path]; !ok {
			missing = append(missing, path)
		} else if !bytes.Equal(record, other) {
			altered = append(altered, path)
		}
	}
	for path := range got {
		if _, ok := want[path]; !ok {
			extra = append(extra, path)
		}
	}
	describe := func(kind string, paths []string) {
		if len(paths) > 0 {
			slices.Sort(paths)
			differences = append(differences, fmt.Sprintf("has %d %s, starting with %q", len(paths), kind, paths[:min(len(paths), 3)]))
		}
	}
	describe("missing", missing)
	describe("extra", extra)
	describe("altered", altered)
	return differences
}
