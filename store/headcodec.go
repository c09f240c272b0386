package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/mst"
)

// fields lists a head's stored fields once, for both directions. New fields go
// at the end: a value that stops early leaves the rest zero.
func (h *Head) fields(c *codec) {
	c.flags(&h.KeyStale, &h.Unconfirmed, &h.Configured, &h.Added, &h.Corrupt, &h.Parked, &h.Job.Queue.Urgent, &h.OnRelay,
		&h.WasGone, &h.Row.Inactive)
	number(c, &h.Slot)
	c.bytes(&h.Commit)
	c.string(&h.Rev)
	c.cid(&h.Root)
	number(c, &h.Records)
	number(c, &h.Bytes)
	number(c, &h.Change)
	number(c, &h.outlineAt)
	number(c, &h.changedKeys)

	c.key(&h.Key, commit.Key{})
	c.key(&h.Signer, h.Key)
	c.string(&h.Host)
	c.string(&h.Handle)
	c.time(&h.Resolved)

	c.string(&h.RelayStatus)
	c.string(&h.HostStatus)
	c.string(&h.OperatorStatus)
	number(c, &h.AccountEpoch)
	number(c, &h.AccountSeq)
	c.time(&h.Confirmed)
	c.time(&h.Restored)

	c.string(&h.Invalid)
	c.numbers(&h.Open)
	number(c, &h.Repeats)
	c.time(&h.LastTurn)
	number(c, &h.HostRound)
	number(c, &h.RelayRound)
	c.time(&h.Unarchived)
	c.time(&h.ArchiveDue)

	number(c, &h.Job.Need)
	number(c, &h.Job.Queue.Lane)
	c.time(&h.Job.Due)
	number(c, &h.Job.Attempts)
	c.string(&h.Job.Error)
	c.string(&h.Job.Rev)
	c.cid(&h.Job.Commit)
	c.time(&h.Job.Behind)
	number(c, &h.Job.GivenUp)

	c.time(&h.GoneSince)
	number(c, &h.Peak)
	c.time(&h.PeakEnd)
	number(c, &h.Disproved)
	number(c, &h.Row.Host)
	c.string(&h.Row.Rev)
	c.string(&h.Row.Cursor)
	c.string(&h.RelayNotice)
	number(c, &h.ArchivePriority)
}

func appendHead(dst []byte, h *Head) []byte {
	c := codec{buf: dst}
	h.fields(&c)
	return c.buf
}

func decodeHead(did string, value []byte) (Head, error) {
	h := Head{DID: did, Known: true}
	c := codec{buf: value, reading: true}
	h.fields(&c)
	if c.err != nil {
		return Head{}, fmt.Errorf("the stored head of %s is %w: %w", did, errDamaged, c.err)
	}
	// Format 1 gave the priority in place of the time.
	if due := micros(h.ArchiveDue); due != 0 && due <= uint64(ArchiveSecond) {
		h.ArchiveDue, h.ArchivePriority = h.Unarchived, ArchivePriority(due)
	}
	return h, nil
}

// A codec appends fields to buf or, when reading, consumes them from it.
type codec struct {
	buf     []byte
	reading bool
	err     error
}

var errShortField = errors.New("a field runs past the end")

func number[N int | int64 | ~uint32 | uint64](c *codec, n *N) {
	if !c.reading {
		c.buf = binary.AppendUvarint(c.buf, uint64(*n))
		return
	}
	if len(c.buf) == 0 {
		*n = 0
		return
	}
	v, size := binary.Uvarint(c.buf)
	if size <= 0 {
		c.buf, c.err = nil, errShortField
		return
	}
	*n, c.buf = N(v), c.buf[size:]
}

// take reads a length and that many bytes.
func (c *codec) take() []byte {
	var n uint64
	number(c, &n)
	if n > uint64(len(c.buf)) {
		c.buf, c.err = nil, errShortField
		return nil
	}
	b := c.buf[:n]
	c.buf = c.buf[n:]
	return b
}

func (c *codec) put(b []byte) {
	c.buf = append(binary.AppendUvarint(c.buf, uint64(len(b))), b...)
}

func (c *codec) bytes(b *[]byte) {
	if c.reading {
		*b = append([]byte(nil), c.take()...)
	} else {
		c.put(*b)
	}
}

func (c *codec) string(s *string) {
	if c.reading {
		*s = string(c.take())
	} else {
		c.buf = append(binary.AppendUvarint(c.buf, uint64(len(*s))), *s...)
	}
}

func (c *codec) cid(cid *mst.CID) {
	switch {
	case c.reading:
		copy(cid[:], c.take())
	case cid.IsZero():
		c.put(nil)
	default:
		c.put(cid[:])
	}
}

// key stores nothing for a key that equals usual.
func (c *codec) key(k *commit.Key, usual commit.Key) {
	switch {
	case c.reading:
		*k = usual
		if b := c.take(); len(b) > 0 {
			c.err = errors.Join(c.err, k.UnmarshalBinary(b))
		}
	case *k == usual || k.IsZero():
		c.put(nil)
	default:
		var room [80]byte
		b, _ := k.AppendBinary(room[:0]) // it cannot fail for a key that is not zero
		c.put(b)
	}
}

func (c *codec) time(t *time.Time) {
	n := micros(*t)
	number(c, &n)
	if c.reading {
		*t = fromMicros(n)
	}
}

func (c *codec) flags(flags ...*bool) {
	var bits uint64
	for i, f := range flags {
		if *f {
			bits |= 1 << i
		}
	}
	number(c, &bits)
	if c.reading {
		for i, f := range flags {
			*f = bits&(1<<i) != 0
		}
	}
}

func (c *codec) numbers(list *[]uint64) {
	n := uint64(len(*list))
	number(c, &n)
	if c.reading {
		if n > uint64(len(c.buf)) {
			c.buf, c.err = nil, errShortField
			return
		}
		*list = slices.Grow(*list, int(n))[:n]
	}
	for i := range *list {
		number(c, &(*list)[i])
	}
}
