package repofile

import (
	"errors"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"
)

// Walk yields path itself or, for a folder, the files below it. It passes over hidden files
// and, in a daemon's data folder, whatever is not an archive. It follows no link to a folder.
func Walk(path string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if info, err := os.Stat(path); path == "-" || err != nil || !info.IsDir() {
			yield(path, nil)
			return
		}
		found := false
		// The separator makes the walk enter a root that is itself a link.
		root := filepath.Clean(path) + string(filepath.Separator)
		_ = filepath.WalkDir(root, func(name string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil:
			case entry.IsDir() && name != root && (strings.HasPrefix(entry.Name(), ".") || isDaemonsOwn(name)):
				return fs.SkipDir
			case entry.IsDir(), strings.HasPrefix(entry.Name(), "."), isCheckpoint(name):
				return nil
			default:
				if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
					return nil // opening a pipe could wait for ever
				}
			}
			if name == "-" {
				name = "./-"
			}
			if found = true; !yield(name, err) {
				return fs.SkipAll
			}
			return nil
		})
		if !found {
			yield(path, errors.New("the folder has no repo files"))
		}
	}
}

func isCheckpoint(path string) bool {
	return filepath.Base(filepath.Dir(path)) == "checkpoints" && strings.HasSuffix(path, ".jsonl.zst")
}

// isDaemonsOwn reports whether dir is the store or the scratch folder of a data folder.
func isDaemonsOwn(dir string) bool {
	if name := filepath.Base(dir); name != "store" && name != "tmp" {
		return false
	}
	_, err := os.Stat(filepath.Join(filepath.Dir(dir), "store", "FORMAT"))
	return err == nil
}
