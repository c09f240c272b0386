package store

import (
	"encoding/binary"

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
	err = s.read(func() (err error) {
		heads, next, err = s.readHeads(set, after, limit)
		return err
	})
	return heads, next, err
}

func (s *Store) readHeads(set Set, after string, limit int) (heads []Head, next string, err error) {
	snap := s.db.NewSnapshot()
	defer snap.Close()
	skip := map[Set]int{Queued: jobKeySize - 1, Unarchived: archiveKeySize - 1}[set]
	err = scan(snap, append(nameKey(byte(set), after), 0), []byte{byte(set) + 1}, false, func(key, value []byte) error {
		var h Head
		var err error
		if did := string(key[1+skip:]); set == All {
			h, err = decodeHead(did, value)
		} else {
			h, err = readHead(snap, did)
		}
		if err != nil {
			return err
		}
		if heads = append(heads, h); len(heads) >= limit {
			next = string(key[1:])
			return errStop
		}
		return nil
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
		if after = next; next == "" {
			return nil
		}
	}
}

// HeadsWith is like Heads, for the repos that have a record in a collection.
func (s *Store) HeadsWith(collection, after string, limit int) (heads []Head, next string, err error) {
	err = s.read(func() (err error) {
		heads, next, err = s.readHeadsWith(collection, after, limit)
		return err
	})
	return heads, next, err
}

func (s *Store) readHeadsWith(collection, after string, limit int) (heads []Head, next string, err error) {
	snap := s.db.NewSnapshot()
	defer snap.Close()
	prefix := collectionPrefix(nil, []byte(collection))
	from := append(append(prefix[:len(prefix):len(prefix)], after...), 1)
	err = scan(snap, from, prefixEnd(prefix), false, func(key, _ []byte) error {
		did, slot := string(key[len(prefix):len(key)-9]), binary.BigEndian.Uint64(key[len(key)-8:])
		h, err := readHead(snap, did)
		if err != nil || h.Slot != slot {
			return err
		}
		if heads = append(heads, h); len(heads) >= limit {
			next = did
			return errStop
		}
		return nil
	})
	return heads, next, err
}
