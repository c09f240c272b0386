package resync

import (
	"bytes"
	"errors"
	"iter"

	"github.com/starmirror/starmirror/internal/account"
	"github.com/starmirror/starmirror/star"
)

const maxLoggedPaths = 100

var errStopped = errors.New("stopped")

// compare walks the stored repo and its replacement together.
func compare(stored, replacement star.Source, c *account.Repair) error {
	add := func(count *int64, path []byte) {
		*count++
		if len(c.Paths) < maxLoggedPaths {
			c.Paths = append(c.Paths, string(path))
		}
	}
	var oldErr error
	next, stop := iter.Pull2(func(yield func(path, record []byte) bool) {
		oldErr = stored.Scan(nil, nil, func(path, record []byte) error {
			if !yield(path, record) {
				return errStopped
			}
			return nil
		})
	})
	defer stop()
	oldPath, oldRecord, more := next()
	err := replacement.Scan(nil, nil, func(path, record []byte) error {
		for ; more && bytes.Compare(oldPath, path) < 0; oldPath, oldRecord, more = next() {
			add(&c.Deleted, oldPath)
		}
		if !more || !bytes.Equal(oldPath, path) {
			add(&c.Created, path)
			return nil
		}
		if !bytes.Equal(oldRecord, record) {
			add(&c.Updated, path)
		}
		oldPath, oldRecord, more = next()
		return nil
	})
	for ; more && err == nil; oldPath, _, more = next() {
		add(&c.Deleted, oldPath)
	}
	return errors.Join(err, oldErr)
}
