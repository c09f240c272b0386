package simnet

import (
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
)

// A digest is the SHA-256 of a block, and stands for its dag-cbor CID.
type digest [sha256.Size]byte

const (
	cidPrefix = "\x01\x71\x12\x20"
	cidLen    = len(cidPrefix) + sha256.Size
)

var base32Lower = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

func (d digest) String() string { return string(d.appendText(nil)) }

func (d digest) appendBinary(b []byte) []byte { return append(append(b, cidPrefix...), d[:]...) }

func (d digest) appendText(b []byte) []byte {
	var raw [cidLen]byte
	return base32Lower.AppendEncode(append(b, 'b'), d.appendBinary(raw[:0]))
}

// A block is a record or a commit. It never changes once made.
type block struct {
	cid  digest
	data []byte
}

func newBlock(data []byte) *block { return &block{cid: sha256.Sum256(data), data: data} }

// cbor appends deterministic CBOR. Callers write map keys by length, then by bytes.
type cbor []byte

func (c cbor) head(major byte, n uint64) cbor {
	major <<= 5
	switch {
	case n < 24:
		return append(c, major|byte(n))
	case n < 1<<8:
		return append(c, major|24, byte(n))
	case n < 1<<16:
		return binary.BigEndian.AppendUint16(append(c, major|25), uint16(n))
	case n < 1<<32:
		return binary.BigEndian.AppendUint32(append(c, major|26), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(c, major|27), n)
}

func (c cbor) int(n int64) cbor {
	if n < 0 {
		return c.head(1, uint64(-1-n))
	}
	return c.head(0, uint64(n))
}

func (c cbor) bytes(b []byte) cbor     { return append(c.head(2, uint64(len(b))), b...) }
func (c cbor) text(s string) cbor      { return append(c.head(3, uint64(len(s))), s...) }
func (c cbor) textBytes(b []byte) cbor { return append(c.head(3, uint64(len(b))), b...) }
func (c cbor) array(n int) cbor        { return c.head(4, uint64(n)) }
func (c cbor) object(n int) cbor       { return c.head(5, uint64(n)) }
func (c cbor) null() cbor              { return append(c, 0xf6) }

func (c cbor) bool(v bool) cbor {
	if v {
		return append(c, 0xf5)
	}
	return append(c, 0xf4)
}

func (c cbor) link(d digest) cbor { return d.appendBinary(append(c, 0xd8, 42, 0x58, 37, 0)) }

func appendCARHeader(b []byte, root digest) []byte {
	header := make(cbor, 0, 64).object(2).text("roots").array(1).link(root).text("version").int(1)
	return append(binary.AppendUvarint(b, uint64(len(header))), header...)
}

func appendCARBlock(b []byte, cid digest, data []byte) []byte {
	return append(cid.appendBinary(binary.AppendUvarint(b, uint64(cidLen+len(data)))), data...)
}
