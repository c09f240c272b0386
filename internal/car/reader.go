package car

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/starmirror/starmirror/mst"
)

const (
	firstReadSize = 4 << 10 // most repos are small
	readSize      = 64 << 10
	maxEmptyReads = 100
)

// A Reader streams the blocks of a file. It does its own buffering.
type Reader struct {
	// Root is the header's first root.
	Root mst.CID

	src    io.Reader
	srcErr error  // what src last returned; reported once buf runs short
	mem    []byte // backs buf
	buf    []byte // read from src and not yet consumed
	offset int64  // of buf in the file
	blocks checker
}

// NewReader reads the header.
func NewReader(src io.Reader) (*Reader, error) {
	r := &Reader{src: src, mem: make([]byte, firstReadSize)}
	header, err := r.section(headerLength)
	if err == nil {
		r.Root, err = parseHeader(header)
	}
	if err != nil {
		return nil, inHeader(err)
	}
	return r, nil
}

// Offset returns the number of bytes consumed: after Next, where its block ends in the file.
func (r *Reader) Offset() int64 { return r.offset }

// Next returns the next block, which is valid until the following call.
// It returns a bare [io.EOF] if the input ends between blocks.
func (r *Reader) Next() (mst.CID, []byte, error) {
	for {
		if !r.fill(1) && errors.Is(r.srcErr, io.EOF) {
			return mst.CID{}, nil, io.EOF
		}
		start := r.offset
		section, err := r.section(blockLength)
		if err != nil {
			return mst.CID{}, nil, atOffset(start, err)
		}
		cid, block, err := r.blocks.check(section, r.buf)
		if err != nil {
			return mst.CID{}, nil, atOffset(start, err)
		}
		if !cid.IsZero() {
			return cid, block, nil
		}
	}
}

// section consumes a length and that many bytes.
func (r *Reader) section(readLength func([]byte) (length, width int, err error)) ([]byte, error) {
	r.fill(binary.MaxVarintLen64)
	length, width, err := readLength(r.buf)
	if err == nil && !r.fill(width+length) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		if errors.Is(err, io.ErrUnexpectedEOF) && !errors.Is(r.srcErr, io.EOF) {
			err = r.srcErr
		}
		return nil, err
	}
	section := r.buf[width : width+length]
	r.buf = r.buf[width+length:]
	r.offset += int64(width + length)
	return section, nil
}

// fill reads until buf has n bytes, and reports whether it does.
func (r *Reader) fill(n int) bool {
	if len(r.buf) >= n {
		return true
	}
	if len(r.mem) < readSize && r.offset > 4*firstReadSize {
		r.mem = make([]byte, readSize)
	}
	have := copy(r.mem, r.buf)
	for empty := 0; have < n && r.srcErr == nil; {
		if have == len(r.mem) { // grow with the bytes that came, not with those declared
			r.mem = append(r.mem, make([]byte, min(have, n-have+readSize))...)
		}
		var got int
		got, r.srcErr = r.src.Read(r.mem[have:])
		have += got
		if got > 0 {
			empty = 0
		} else if empty++; empty == maxEmptyReads && r.srcErr == nil {
			r.srcErr = io.ErrNoProgress
		}
	}
	r.buf = r.mem[:have]
	return have >= n
}
