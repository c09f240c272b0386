package car

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/starmirror/starmirror/internal/cbor"
	"github.com/starmirror/starmirror/internal/sha"
	"github.com/starmirror/starmirror/mst"
)

const (
	// MaxHeaderSize is the limit on the header. One with a single root takes 58 bytes.
	MaxHeaderSize = 64 << 10
	// MaxBlockSize is the limit on a block: twice the largest tree node, and four times the largest record.
	MaxBlockSize = 4 << 20

	cidSize   = 36
	cidPrefix = "\x01\x71\x12\x20"
)

// Errors for [errors.Is]. Input that is cut short gives [io.ErrUnexpectedEOF].
var (
	ErrNotCAR    = errors.New("not a CAR file")
	ErrVersion2  = errors.New("this is a CARv2 file, and repos are CARv1")
	ErrMalformed = errors.New("malformed CAR block")
	ErrTooLarge  = errors.New("CAR block is too large")
	ErrBadHash   = errors.New("block does not hash to its CID")
)

// AppendHeader appends the header of a file with one root.
func AppendHeader(dst []byte, root mst.CID) []byte {
	const before, after = "\xa2\x65roots\x81\xd8\x2a\x58\x25\x00", "\x67version\x01"
	dst = append(dst, byte(len(before)+cidSize+len(after)))
	return append(root.AppendBytes(append(dst, before...)), after...)
}

// AppendBlock appends one block with its length and CID.
func AppendBlock(dst []byte, cid mst.CID, block []byte) []byte {
	dst = binary.AppendUvarint(dst, uint64(cidSize+len(block)))
	return append(cid.AppendBytes(dst), block...)
}

// headerLength reads the varint that opens a file, and returns it with its width.
func headerLength(b []byte) (length, width int, err error) {
	n, width := binary.Uvarint(b)
	switch {
	case width == 0 && len(b) < binary.MaxVarintLen64:
		return 0, 0, io.ErrUnexpectedEOF
	case width <= 0 || n == 0 || n > MaxHeaderSize:
		return 0, 0, fmt.Errorf("%w: the header's length is not between 1 and %d bytes", ErrNotCAR, MaxHeaderSize)
	}
	return int(n), width, nil
}

// blockLength reads the varint that opens a block, and returns it with its width.
func blockLength(b []byte) (length, width int, err error) {
	n, width := binary.Uvarint(b)
	switch {
	case width == 0 && len(b) < binary.MaxVarintLen64:
		return 0, 0, io.ErrUnexpectedEOF
	case width <= 0 || n == 0:
		return 0, 0, fmt.Errorf("%w: bad length", ErrMalformed)
	case n > MaxBlockSize+cidSize:
		return 0, 0, fmt.Errorf("%w: it declares %d bytes, and the limit is %d", ErrTooLarge, n, MaxBlockSize)
	}
	return int(n), width, nil
}

// parseHeader returns the first root. Further roots have no meaning in a repo.
func parseHeader(header []byte) (mst.CID, error) {
	var root []byte
	var version int64
	c := cbor.New(header)
	for n := c.Map(); n > 0 && c.Err() == nil; n-- {
		switch string(c.Text()) {
		case "version":
			version = c.Int()
		case "roots":
			for i := range c.Array() {
				if link := c.Link(); i == 0 {
					root = link
				}
			}
		default:
			c.Skip()
		}
	}
	switch {
	case c.Err() != nil:
		return mst.CID{}, fmt.Errorf("%w: %w", ErrNotCAR, c.Err())
	case version == 2:
		return mst.CID{}, ErrVersion2
	case version != 1:
		return mst.CID{}, fmt.Errorf("%w: the header has version %d", ErrNotCAR, version)
	case c.Len() > 0:
		return mst.CID{}, fmt.Errorf("%w: stray bytes in the header", ErrNotCAR)
	case root == nil:
		return mst.CID{}, fmt.Errorf("%w: the header has no root", ErrNotCAR)
	}
	cid, err := mst.CIDFromBytes(root)
	if err != nil {
		return mst.CID{}, fmt.Errorf("root: %w", err)
	}
	return cid, nil
}

// A checker checks the blocks of one file, in order, and two at a time where it can.
type checker struct {
	nextIsRight bool
}

// check splits a section into CID and block, and checks one against the other.
// For a CID of another form it returns the zero CID. rest is as much of the file
// after the section as is at hand.
func (c *checker) check(section, rest []byte) (mst.CID, []byte, error) {
	if !hasOurCID(section) {
		if !startsWithCID(section) {
			return mst.CID{}, nil, fmt.Errorf("%w: it does not start with a whole CID", ErrMalformed)
		}
		return mst.CID{}, nil, nil
	}
	cid, block := split(section)
	if c.nextIsRight {
		c.nextIsRight = false
		return cid, block, nil
	}
	var sum, nextSum mst.CID
	next, _, err := cut(rest, blockLength)
	if err == nil && hasOurCID(next) {
		nextCID, nextBlock := split(next)
		sum, nextSum = sha.Pair(block, nextBlock)
		c.nextIsRight = nextSum == nextCID
	} else {
		sum = mst.Sum(block)
	}
	if sum != cid {
		return mst.CID{}, nil, fmt.Errorf("%w %s", ErrBadHash, cid)
	}
	return cid, block, nil
}

func hasOurCID(section []byte) bool {
	return len(section) >= cidSize && string(section[:len(cidPrefix)]) == cidPrefix
}

func split(section []byte) (mst.CID, []byte) {
	return mst.CID(section[len(cidPrefix):]), section[cidSize:len(section):len(section)]
}

func startsWithCID(b []byte) bool {
	if len(b) >= 34 && b[0] == 0x12 && b[1] == 0x20 { // CIDv0 is a bare SHA-256 multihash
		return true
	}
	var fields [4]uint64 // version, codec, hash function, digest length
	for i := range fields {
		n, width := binary.Uvarint(b)
		if width <= 0 {
			return false
		}
		fields[i], b = n, b[width:]
	}
	return fields[0] == 1 && fields[3] <= uint64(len(b))
}

func inHeader(err error) error { return fmt.Errorf("CAR header: %w", err) }

func atOffset(offset int64, err error) error {
	return fmt.Errorf("CAR block at byte %d: %w", offset, err)
}
