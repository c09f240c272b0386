package durable

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, path, text string) *File {
	t.Helper()
	f, err := Create(path)
	must(t, err)
	t.Cleanup(f.Abort)
	_, err = f.WriteString(text)
	must(t, err)
	return f
}

func wantText(t *testing.T, path, want string) {
	t.Helper()
	got, err := os.ReadFile(path)
	if err != nil || string(got) != want {
		t.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

func wantEntries(t *testing.T, dir string, want int) {
	t.Helper()
	if got, err := os.ReadDir(dir); err != nil || len(got) != want {
		t.Fatalf("the folder holds %v, %v; want %d entries", got, err, want)
	}
}

func TestFileChangesOnlyOnCommit(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, strings.Repeat("n", 255))
	must(t, start(t, path, "old").Commit())

	f := start(t, path, "dropped")
	f.Abort()
	if err := f.Commit(); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("Commit after Abort: %v", err)
	}
	wantEntries(t, dir, 1)

	f = start(t, path, "new")
	wantText(t, path, "old")
	must(t, f.Commit())
	f.Abort()
	wantText(t, path, "new")
	wantEntries(t, dir, 1)
}

func TestFailuresNameTheFileAndLeaveNothing(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "missing", "out")
	if _, err := Create(path); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), path) {
		t.Errorf("Create in a missing folder: %v", err)
	}

	path = filepath.Join(dir, "out")
	f := start(t, path, "text")
	must(t, os.Mkdir(path, 0o777))
	if err := f.Commit(); err == nil || strings.Contains(err.Error(), tempPrefix) {
		t.Errorf("Commit over a folder: %v", err)
	}
	if _, err := Create(path); err == nil {
		t.Error("Create accepted a folder")
	}
	wantEntries(t, dir, 1)
}

func TestReplacingKeepsLinksAndPermissions(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs Unix links and permissions")
	}
	target, link := filepath.Join(t.TempDir(), "target"), filepath.Join(t.TempDir(), "link")
	must(t, os.WriteFile(target, nil, 0o600))
	must(t, os.Symlink(target, link))
	must(t, start(t, link, "new").Commit())
	wantText(t, target, "new")
	info, err := os.Stat(target)
	must(t, err)
	if info.Mode().Perm() != 0o600 {
		t.Errorf("mode is %v", info.Mode())
	}
}

func TestMkdirAllAndRemove(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b", "c")
	must(t, MkdirAll(dir))
	must(t, MkdirAll(dir))
	path := filepath.Join(dir, "file")
	must(t, start(t, path, "text").Commit())
	if MkdirAll(filepath.Join(path, "below")) == nil {
		t.Error("made a folder below a file")
	}
	must(t, Remove(path))
	must(t, Remove(path))
	wantEntries(t, dir, 0)
}

func TestFreeSpaceAgreesWithDF(t *testing.T) {
	dir := t.TempDir()
	if _, err := FreeSpace(filepath.Join(dir, "missing")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("FreeSpace of a missing folder: %v", err)
	}
	out, err := exec.Command(testenv.Program(t, "df"), "-Pk", dir).Output()
	must(t, err)
	_, row, _ := strings.Cut(string(out), "\n")
	kib, err := strconv.ParseUint(strings.Fields(row)[3], 10, 64)
	must(t, err)
	got, err := FreeSpace(dir)
	must(t, err)
	// Other programs write in between, so only the scale is compared.
	if want := kib << 10; got < want/2 || got > want*2 {
		t.Errorf("FreeSpace = %d, df says %d", got, want)
	}
}
