package store_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/store"
)

// fingerprint describes all that is below dir.
func fingerprint(t *testing.T, dir string) (text string) {
	t.Helper()
	must(t, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		must(t, err)
		info, err := e.Info()
		content, _ := os.ReadFile(path)
		text += fmt.Sprintf("%s %v %x\n", path, info.ModTime(), sha256.Sum256(content))
		return err
	}))
	return text
}

func TestReadingChangesNothing(t *testing.T) {
	root := t.TempDir()
	live, backup, release := filepath.Join(root, "live"), filepath.Join(root, "backup"), filepath.Join(root, "release")
	must(t, os.CopyFS(release, os.DirFS("../internal/compat/testdata/v1/store")))
	s, err := store.Open(live, store.Options{})
	must(t, err)
	install(t, s, "did:x:a", map[string]string{"a.b.c/1": "only in the log"})
	load(t, s, "did:x:b", map[string]string{"a.b.c/1": "in a slot that a writer would free"})
	must(t, s.Backup(backup))
	if _, err := store.Open(live, store.Options{ReadOnly: true}); !errors.Is(err, store.ErrInUse) {
		t.Errorf("reading a store in use gave %v", err)
	}
	must(t, s.Close())

	before := fingerprint(t, root)
	for _, dir := range []string{live, backup, release} {
		s, err := store.Open(dir, store.Options{ReadOnly: true})
		must(t, err)
		var records int64
		must(t, s.Each(store.All, func(h store.Head) error {
			v, err := s.View(h.DID)
			must(t, err)
			records += int64(len(read(t, v)))
			return v.Close()
		}))
		if all, _ := s.Totals(); records == 0 || records != all.Records {
			t.Errorf("%s has %d of %d records", dir, records, all.Records)
		}
		_, loading := s.NewLoader("did:x:a")
		for _, err := range []error{loading, s.Sync(), s.SaveCursor(store.Cursor{}), s.Compact(t.Context()), s.Adopt(), s.Backup(dir + "2")} {
			if !errors.Is(err, store.ErrReadOnly) {
				t.Errorf("a write to %s gave %v", dir, err)
			}
		}
		if _, err := store.Open(dir, store.Options{}); !errors.Is(err, store.ErrInUse) {
			t.Errorf("a writer beside a reader got %v", err)
		}
		must(t, s.Close())
	}
	for _, dir := range []string{root, filepath.Join(root, "absent")} {
		if _, err := store.Open(dir, store.Options{ReadOnly: true}); err == nil || !strings.Contains(err.Error(), "no store in "+dir) {
			t.Errorf("reading %s gave %v", dir, err)
		}
	}
	if after := fingerprint(t, root); after != before {
		t.Errorf("the folders changed from\n%sto\n%s", before, after)
	}
}

func TestAWriterRaisesTheFormat(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("../internal/compat/testdata/v1/store")))
	s, err := store.Open(dir, store.Options{})
	must(t, err)
	must(t, s.Close())
	if text, _ := os.ReadFile(filepath.Join(dir, "FORMAT")); string(text) != "2\n" {
		t.Errorf("the format is %q", text)
	}
}
