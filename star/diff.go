package star

import (
	"bytes"

	"github.com/starmirror/starmirror/mst"
)

// A Change is a path whose record differs between two repos.
type Change struct {
	// Path lives until the visitor returns.
	Path []byte
	// Old is zero for a created path, and New for a deleted one.
	Old, New mst.CID
}

// A DiffError says which of the two repos of a diff could not be read.
type DiffError struct {
	Side int // 0 for the first, 1 for the second
	Err  error
}

// Error gives the side and its fault.
func (e *DiffError) Error() string {
	return [...]string{"first", "second"}[e.Side&1] + " repo: " + e.Err.Error()
}

// Unwrap returns the fault.
func (e *DiffError) Unwrap() error { return e.Err }

// Diff calls visit for each change from a to b, in key order. It reads both to
// their ends, and only a nil result proves the changes. An error is one of
// visit's, or a [*DiffError].
func Diff(a, b *Reader, visit func(Change) error) error {
	if a.started() || b.started() {
		return errStarted
	}
	return diff([2]cursor{a, b}, visit)
}

// DiffPacks is [Diff] for two packs. It reads only the chunks that differ, and
// each change is proven before it is visited.
func DiffPacks(a, b *Pack, visit func(Change) error) error {
	if a.header.Root == b.header.Root {
		return nil
	}
	left, right := a.cursor(span{}, b), b.cursor(span{}, a)
	defer left.close()
	defer right.close()
	return diff([2]cursor{left, right}, visit)
}

func diff(sides [2]cursor, visit func(Change) error) error {
	var heads [2]item
	var ended [2]bool
	for order := 0; ; {
		for side, moves := range [2]bool{order <= 0, order >= 0} {
			if !moves {
				continue
			}
			err := sides[side].next(&heads[side])
			if ended[side] = atEnd(err); err != nil && !ended[side] {
				return &DiffError{side, err}
			}
		}
		switch {
		case ended[0] && ended[1]:
			return nil
		case ended[0]:
			order = 1
		case ended[1]:
			order = -1
		default:
			order = bytes.Compare(heads[0].key, heads[1].key)
		}
		var c Change
		if order <= 0 {
			c.Path, c.Old = heads[0].key, heads[0].cid
		}
		if order >= 0 {
			c.Path, c.New = heads[1].key, heads[1].cid
		}
		if c.Old != c.New {
			if err := visit(c); err != nil {
				return err
			}
		}
	}
}
