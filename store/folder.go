package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// format is the version of the key layout and the values. It stands in a file
// of its own, so that it can be read without Pebble touching anything.
// Format 2 only adds fields at the ends of values, so format 1 needs no conversion.
const (
	format     = 2
	formatFile = "FORMAT"
	backupFile = "BACKUP" // marks a copy that has not yet been run
	// These three outlive damage to the database.
	decisionsFile = "DECISIONS"
	syncedFile    = "SYNCED"
	damageFile    = "DAMAGE"
	loadFolder    = "loading" // tables on their way to ingestion
)

// ErrInUse is returned by Open for a store that is already open.
var ErrInUse = errors.New("in use by another process")

// ErrReadOnly is returned by every write to a store that was opened with Options.ReadOnly.
var ErrReadOnly = errors.New("the store is open for reading only")

// storedFormat returns the format of the store, or 0 if the folder holds none.
func (s *Store) storedFormat() (int, error) {
	text, err := readFile(s.opts.FS, s.path(formatFile))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, fmt.Errorf("opening the store: %w", err)
	}
	found, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || found < 1 {
		return 0, fmt.Errorf("the file %s in %s does not hold a format number", formatFile, s.dir)
	}
	if found > format {
		return 0, fmt.Errorf("the store in %s has format %d, and this version reads up to format %d: run a newer starmirror", s.dir, found, format)
	}
	return found, nil
}

func (s *Store) path(name string) string { return s.opts.FS.PathJoin(s.dir, name) }

// claimFolder checks the format and takes the lock.
func (s *Store) claimFolder() error {
	files := s.opts.FS
	found, err := s.storedFormat()
	if err != nil {
		return err
	}
	if found == 0 && s.opts.ReadOnly {
		return fmt.Errorf("there is no store in %s: %w", s.dir, fs.ErrNotExist)
	}
	if err := makeFolder(files, s.dir); err != nil {
		return fmt.Errorf("creating the store: %w", err)
	}
	if s.lock, err = pebble.LockDirectory(s.dir, lockingFS{files, s.opts.ReadOnly}); err != nil {
		if errors.As(err, new(*fs.PathError)) {
			return fmt.Errorf("opening the store: %w", err)
		}
		return fmt.Errorf("the store in %s is %w", s.dir, ErrInUse)
	}
	if s.opts.ReadOnly {
		return nil
	}
	if found != format {
		err = writeFile(files, s.dir, formatFile, strconv.Itoa(format)+"\n")
	}
	loading := s.path(loadFolder)
	if err = errors.Join(err, files.RemoveAll(loading), files.MkdirAll(loading, 0o755)); err != nil {
		return errors.Join(fmt.Errorf("creating the store: %w", err), s.lock.Close())
	}
	return nil
}

// Backup writes a consistent copy of the store to dir, which must not exist.
// On the same file system, the copy shares its tables through hard links.
func (s *Store) Backup(dir string) error {
	files := s.opts.FS
	if _, err := files.Stat(dir); err == nil {
		return fmt.Errorf("%s already exists", dir)
	}
	mends := s.mends.Load()
	if err := s.Sync(); err != nil {
		return err
	}
	s.syncMu.Lock()
	synced := syncedText(s.synced)
	s.syncMu.Unlock()
	// The copy gets its name last, so that half a backup never passes for a store.
	partial := dir + ".partial"
	if err := s.db.Checkpoint(partial); err != nil {
		return fmt.Errorf("writing the backup: %w", err)
	}
	s.decisionsMu.Lock()
	decisions, err := readFile(files, s.path(decisionsFile))
	s.decisionsMu.Unlock()
	err = errors.Join(err, s.saveDamage(partial))
	if mends != s.mends.Load() {
		err = errors.New("a damaged table was left behind meanwhile; try again")
	}
	for name, text := range map[string]string{decisionsFile: decisions, syncedFile: synced, backupFile: "", formatFile: strconv.Itoa(format) + "\n"} {
		err = errors.Join(err, writeFile(files, partial, name, text))
	}
	if err == nil {
		err = files.Rename(partial, dir)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("writing the backup: %w", err), files.RemoveAll(partial))
	}
	return syncFolder(files, files.PathDir(dir))
}

// IsBackup reports whether the store was written by Backup and not yet adopted.
func (s *Store) IsBackup() bool {
	_, err := s.opts.FS.Stat(s.opts.FS.PathJoin(s.dir, backupFile))
	return err == nil
}

// Adopt syncs a backup, and makes it an ordinary store.
func (s *Store) Adopt() error {
	if err := s.Sync(); err != nil {
		return err
	}
	return s.opts.FS.Remove(s.opts.FS.PathJoin(s.dir, backupFile))
}

func readFile(files vfs.FS, path string) (string, error) {
	f, err := files.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	text, err := io.ReadAll(f)
	return string(text), err
}

func writeFile(files vfs.FS, dir, name, text string) error {
	path := files.PathJoin(dir, name)
	f, err := files.Create(path+".tmp", vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = io.WriteString(f, text)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := files.Rename(path+".tmp", path); err != nil {
		return err
	}
	return syncFolder(files, dir)
}

// makeFolder creates dir and its parents so that they survive a power loss.
func makeFolder(files vfs.FS, dir string) error {
	if _, err := files.Stat(dir); err == nil {
		return nil
	}
	parent := files.PathDir(dir)
	if parent != dir {
		if err := makeFolder(files, parent); err != nil {
			return err
		}
	}
	if err := files.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return syncFolder(files, parent)
}

func syncFolder(files vfs.FS, dir string) error {
	d, err := files.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
