package store

import (
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// Head returns the head of a DID. For an unknown one, only its DID is set.
func (s *Store) Head(did string) (Head, error) {
	var e edit
	err := s.readEdit(did, &e)
	return e.head, err
}

func (s *Store) readEdit(did string, e *edit) error {
	return s.read(func() (err error) {
		h, indexed, ok := s.heads.get(did)
		if !ok {
			h, err = readHead(s.db, did)
		}
		*e = edit{old: h, head: h, indexed: indexed, mends: s.mends.Load()}
		return err
	})
}

func readHead(r pebble.Reader, did string) (Head, error) {
	h := Head{DID: did}
	err := get(r, nameKey(prefixHead, did), func(value []byte) (err error) {
		h, err = decodeHead(did, value)
		return err
	})
	return h, err
}

// A Set is a group of heads that can be listed without reading the others.
type Set byte

// The sets. The two queues are in their own order, and the rest in DID order.
const (
	All        Set = prefixHead
	Followed   Set = prefixFollowed
	Withdrawn  Set = prefixWithdrawn
	Gone       Set = prefixGone // deleted or missing, with a copy
	Parked     Set = prefixParked
	Queued     Set = prefixJob
	Unarchived Set = prefixArchive
)

// Heads returns up to limit heads of a set from one snapshot, starting after a
// position. It also returns the position to go on from, or "" at the end.
// In a set that is in DID order, any DID is a position.
func (s *Store) Heads(set Set, after string, limit int) (heads []Head, next string, err error) {
	skip := map[Set]int{Queued: jobKeySize - 1, Unarchived: archiveKeySize - 1}[set]
	from, to := didPrefix(byte(set), after), []byte{byte(set) + 1}
	return s.page(from, to, limit, func(r pebble.Reader, key, value []byte) (h Head, position []byte, err error) {
		if did := string(key[1+skip:]); set == All {
			h, err = decodeHead(did, value)
		} else {
			h, err = readHead(r, did)
		}
		return h, key[1:], err
	})
}

// page returns the heads that find gives for the keys in [from, to), apart from those with no position.
func (s *Store) page(from, to []byte, limit int,
	find func(r pebble.Reader, key, value []byte) (h Head, position []byte, err error),
) (heads []Head, next string, err error) {
	err = s.read(func() error {
		snap := s.db.NewSnapshot()
		defer snap.Close()
		heads = nil
		return scan(snap, from, to, false, func(key, value []byte) error {
			h, position, err := find(snap, key, value)
			if err != nil || position == nil {
				return err
			}
			heads = append(heads, h)
			if len(heads) >= limit {
				next = string(position)
				return errStop
			}
			return nil
		})
	})
	return heads, next, err
}

// Each visits the heads of a set. It holds nothing open during a visit, so a
// head may have changed since it was read.
func (s *Store) Each(set Set, visit func(Head) error) error {
	for after := ""; ; {
		heads, next, err := s.Heads(set, after, 512)
		if err != nil {
			return err
		}
		for _, h := range heads {
			if err := visit(h); err != nil {
				return err
			}
		}
		if next == "" {
			return nil
		}
		after = next
	}
}

// HeadsWith is like Heads, for the repos that have a record in a collection.
func (s *Store) HeadsWith(collection, after string, limit int) (heads []Head, next string, err error) {
	prefix := collectionPrefix(nil, []byte(collection))
	from := slices.Concat(prefix, []byte(after), []byte{1})
	return s.page(from, prefixEnd(prefix), limit, func(r pebble.Reader, key, _ []byte) (Head, []byte, error) {
		did := key[len(prefix) : len(key)-9]
		h, err := readHead(r, string(did))
		if h.Slot != lastNumber(key) {
			return h, nil, err
		}
		return h, did, err
	})
}
