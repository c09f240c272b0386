package star

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/mst"
)

// STAR-lite:
//
//	2a 6c 00 | root CID | varint length | partial commit
//	varint length | key | varint length | record          any number of times
const (
	liteMagic     = "*l\x00"
	binaryCIDSize = 36
	maxHeaderSize = 3 + binaryCIDSize + 2 + maxCommitSize
)

func (h Header) check() error {
	switch {
	case h.Root.IsZero():
		return errors.New("the header has no root")
	case h.Commit != nil && h.Commit.Data != h.Root:
		return errorOf(ErrRootMismatch, "the header's root is %s, and its commit's is %s", h.Root, h.Commit.Data)
	}
	return nil
}

func appendHeader(dst []byte, h Header) ([]byte, error) {
	var partial []byte
	if h.Commit != nil {
		partial = h.Commit.Partial()
	}
	if err := checkCommitSize(uint64(len(partial))); err != nil {
		return dst, err
	}
	return appendSized(h.Root.AppendBytes(append(dst, liteMagic...)), partial), nil
}

func checkCommitSize(size uint64) error {
	if size > maxCommitSize {
		return errorOf(ErrTooLarge, "the commit is too large: %d bytes, and the limit is %d", size, maxCommitSize)
	}
	return nil
}

func appendSized(dst, b []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(b))), b...)
}

func appendRecord(dst []byte, it *item) []byte {
	return appendSized(appendSized(dst, it.key), it.record)
}

// liteSize returns how many bytes appendRecord appends.
func liteSize(it *item) int {
	return varintSize(len(it.key)) + len(it.key) + varintSize(len(it.record)) + len(it.record)
}

func varintSize(n int) int { return (bits.Len(uint(n)|1) + 6) / 7 }

func readHeader(w *window) (Header, error) {
	const fixed = len(liteMagic) + binaryCIDSize
	if w.fill(len(liteMagic)) && !hasPrefix(w.unread, liteMagic) {
		if !hasPrefix(w.unread, liteMagic[:2]) {
			return Header{}, errors.New("not STAR-lite")
		}
		return Header{}, fmt.Errorf("this is STAR-lite version %d, and only version 0 is supported", w.unread[2])
	}
	if !w.fill(fixed) {
		return Header{}, w.short()
	}
	root, err := mst.CIDFromBytes(w.unread[len(liteMagic):fixed])
	if err != nil {
		return Header{}, fmt.Errorf("root: %w", err)
	}
	size, start, err := readVarint(w, fixed)
	if err == nil {
		err = checkCommitSize(size)
	}
	if err != nil {
		return Header{}, err
	}
	end := start + int(size)
	if !w.fill(end) {
		return Header{}, w.short()
	}
	h := Header{Root: root}
	if size > 0 {
		signed, err := commit.ParsePartial(w.unread[start:end], root)
		if err != nil {
			return Header{}, err
		}
		h.Commit = &signed
	}
	w.skip(end)
	return h, nil
}

// readVarint returns the varint at w.unread[at:], and where it ends.
func readVarint(w *window, at int) (n uint64, end int, err error) {
	for shift := 0; shift < 63; shift += 7 {
		if !w.fill(at + 1) {
			return 0, 0, w.short()
		}
		b := w.unread[at]
		at++
		n |= uint64(b&0x7f) << shift
		if b == 0 && shift > 0 {
			return 0, 0, errors.New("a length is not a minimal varint")
		}
		if b < 0x80 {
			return n, at, nil
		}
	}
	return 0, 0, errors.New("a length is a varint of more than 9 bytes")
}

// liteRecords is a cursor over the body of STAR-lite. It checks the framing only.
type liteRecords struct {
	w *window
	// ahead is the next item, of aheadSize bytes, if it was hashed with the last.
	ahead     item
	aheadSize int
}

// peek returns the size of the record at the start of b if it is whole, plainly
// well-formed and under 16 KiB, and otherwise 0.
func peek(b []byte, it *item) int {
	if len(b) == 0 || b[0] >= 0x80 || len(b) < int(b[0])+3 {
		return 0
	}
	keyEnd := 1 + int(b[0])
	size, start := int(b[keyEnd]), keyEnd+1
	if size >= 0x80 {
		high := int(b[start])
		if high == 0 || high >= 0x80 {
			return 0
		}
		size, start = size&0x7f|high<<7, start+1
	}
	end := start + size
	if end > len(b) {
		return 0
	}
	*it = item{key: b[1:keyEnd:keyEnd], record: b[start:end:end]}
	return end
}

func (l *liteRecords) next(it *item) error {
	w := l.w
	if l.aheadSize > 0 {
		w.skip(l.aheadSize)
		*it, l.aheadSize = l.ahead, 0
		return nil
	}
	if size := peek(w.unread, it); size > 0 {
		w.skip(size)
	} else if err := readRecord(w, it); err != nil {
		return err
	}
	if l.aheadSize = peek(w.unread, &l.ahead); l.aheadSize > 0 {
		hashTwo(it, &l.ahead)
	}
	return nil
}

func readRecord(w *window, it *item) error {
	if !w.fill(1) && atEnd(w.err) {
		return io.EOF
	}
	keySize, keyStart, err := readVarint(w, 0)
	if err != nil {
		return err
	}
	if err := checkKeySize(keySize); err != nil {
		return err
	}
	keyEnd := keyStart + int(keySize)
	size, start, err := readVarint(w, keyEnd)
	if err != nil {
		return err
	}
	if size > MaxRecordSize {
		return checkSizes(w.unread[keyStart:keyEnd], size)
	}
	end := start + int(size)
	if !w.fill(end) {
		return w.short()
	}
	*it = item{key: w.unread[keyStart:keyEnd:keyEnd], record: w.unread[start:end:end]}
	w.skip(end)
	return nil
}
