package store

import (
	"cmp"
	"encoding/binary"
	"time"
)

// The key layout of format 2. Numbers are big-endian, so that they sort.
//
//	a due did               the archive queue; a priority stands in place of the time
//	c collection 0 did 0 slot   which repos have a collection
//	d id                    a divergence, as JSON
//	e did 0 id              a DID's divergences
//	f did                   followed repos
//	g did                   deleted and missing repos whose copy is still held
//	h did                   a head
//	k slot change           the paths that one commit changed since the outline
//	n name                  a note
//	o slot                  the outline
//	p did                   repos with parked events
//	q Lane routine due did  the job queues
//	r slot path             a record
//	s slot                  a slot that no head points to; the value is its DID
//	t                       the totals, as merged differences
//	w did                   withdrawn repos
//	x name                  the store's own state
//	y did 0 slot            a freed slot, whose bytes may still be in tables
//	z did 0 slot            an erasure, after which the repo's freed slots are purged
const (
	prefixArchive       = 'a'
	prefixCollection    = 'c'
	prefixDivergence    = 'd'
	prefixDivergenceDID = 'e'
	prefixFollowed      = 'f'
	prefixGone          = 'g'
	prefixHead          = 'h'
	prefixChanged       = 'k'
	prefixNote          = 'n'
	prefixOutline       = 'o'
	prefixParked        = 'p'
	prefixJob           = 'q'
	prefixRecord        = 'r'
	prefixLooseSlot     = 's'
	prefixWithdrawn     = 'w'
	prefixFormerSlot    = 'y'
	prefixErased        = 'z'
)

const (
	totalsKey    = "t"
	cursorKey    = "xcursor"
	slotLimitKey = "xslots"
	decidedKey   = "xdecided"
	lastSyncKey  = "xsync"
	syncSumKey   = "xsyncs"

	slotKeySize    = 1 + 8
	archiveKeySize = 1 + 8         // before the DID
	jobKeySize     = 1 + 4 + 1 + 8 // before the DID
)

func nameKey(prefix byte, name string) []byte {
	return append(append(make([]byte, 0, 1+len(name)), prefix), name...)
}

func numberKey(dst []byte, prefix byte, n uint64) []byte {
	return binary.BigEndian.AppendUint64(append(dst, prefix), n)
}

func recordKey(dst []byte, slot uint64, path []byte) []byte {
	return append(numberKey(dst, prefixRecord, slot), path...)
}

func changedKey(dst []byte, slot, change uint64) []byte {
	return binary.BigEndian.AppendUint64(numberKey(dst, prefixChanged, slot), change)
}

func collectionPrefix(dst, collection []byte) []byte {
	return append(append(append(dst, prefixCollection), collection...), 0)
}

func collectionKey(dst, collection []byte, did string, slot uint64) []byte {
	dst = append(append(collectionPrefix(dst, collection), did...), 0)
	return binary.BigEndian.AppendUint64(dst, slot)
}

func didPrefix(prefix byte, did string) []byte {
	return append(nameKey(prefix, did), 0)
}

func didKey(prefix byte, did string, n uint64) []byte {
	return binary.BigEndian.AppendUint64(didPrefix(prefix, did), n)
}

func encodeNumber(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// lastNumber returns the number that a key or value ends with.
func lastNumber(b []byte) uint64 { return binary.BigEndian.Uint64(b[len(b)-8:]) }

// archiveKey returns the head's place in the archive queue, or nil.
func archiveKey(h *Head) []byte {
	if h.Unarchived.IsZero() {
		return nil
	}
	return append(numberKey(nil, prefixArchive, cmp.Or(uint64(h.ArchivePriority), micros(h.ArchiveDue))), h.DID...)
}

func jobPrefix(q Queue) []byte {
	routine := byte(1)
	if q.Urgent {
		routine = 0
	}
	return append(binary.BigEndian.AppendUint32([]byte{prefixJob}, q.Lane), routine)
}

// jobKey returns the head's place in a job queue, or nil.
func jobKey(h *Head) []byte {
	if h.Job.Need == 0 {
		return nil
	}
	return append(binary.BigEndian.AppendUint64(jobPrefix(h.Job.Queue), micros(h.Job.Due)), h.DID...)
}

// prefixEnd returns the least key above all that start with prefix.
func prefixEnd(prefix []byte) []byte {
	end := append([]byte(nil), prefix...)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}

// micros encodes the zero time as 0.
func micros(t time.Time) uint64 {
	return uint64(max(t.UnixMicro(), 0))
}

func fromMicros(n uint64) time.Time {
	if n == 0 {
		return time.Time{}
	}
	return time.UnixMicro(int64(n))
}
