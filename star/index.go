package star

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/klauspost/compress/zstd"

	"github.com/starmirror/starmirror/mst"
)

// A pack ends with a zstd skippable frame. docs/formats.md has the details.
//
//	5a 2a 4d 18 | u32 length | one entry for each chunk | trailer
//
//	entry:   shared | length | key suffix | record CID     not in the first entry
//	         records | payload | size - payload | stored | u32 CRC
//	         subtree CID                                   unless empty, or the only entry
//	trailer: u64 records | u32 index length | u16 header length | u8 cut layer |
//	         u8 level | u32 CRC | u8 version | "starpak"
const (
	indexMagic     = "\x5a\x2a\x4d\x18"
	indexFrameHead = 8
	trailerMagic   = "starpak"
	trailerSize    = 28
	trailerCRC     = 16 // the CRC's offset; it covers the index and the trailer before it
	packVersion    = 1
	maxIndexSize   = 4 << 20 // above what maxCutCost allows
	maxTotal       = 1 << 44 // of any count in an entry, so that no sum overflows
)

var le = binary.LittleEndian

type trailer struct {
	records    uint64
	indexSize  int64
	headerSize int64 // of the header's frame
	layer      int
	level      zstd.EncoderLevel
}

// appendIndexFrame fills in the trailer's index size.
func appendIndexFrame(dst []byte, chunks []chunk, t trailer) []byte {
	dst = le.AppendUint32(append(dst, indexMagic...), 0)
	start := len(dst)
	dst = appendIndex(dst, chunks)
	size := uint32(len(dst) - start)
	le.PutUint32(dst[start-4:], size+trailerSize)
	dst = le.AppendUint16(le.AppendUint32(le.AppendUint64(dst, t.records), size), uint16(t.headerSize))
	dst = append(dst, byte(t.layer), byte(t.level))
	dst = le.AppendUint32(dst, crc32.Checksum(dst[start:], castagnoli))
	return append(append(dst, packVersion), trailerMagic...)
}

var errNoTrailer = errors.New("the file starts as a pack and has no trailer, so it is probably cut short")

// parseTrailer reads the trailer at the end of b.
func parseTrailer(b []byte) (trailer, error) {
	if len(b) < trailerSize || !bytes.HasSuffix(b, []byte(trailerMagic)) {
		return trailer{}, errNoTrailer
	}
	b = b[len(b)-trailerSize:]
	if version := b[trailerCRC+crc32.Size]; version != packVersion {
		return trailer{}, fmt.Errorf("it has version %d, and only version %d is supported", version, packVersion)
	}
	t := trailer{
		records: le.Uint64(b), indexSize: int64(le.Uint32(b[8:])), headerSize: int64(le.Uint16(b[12:])),
		layer: int(b[14]), level: zstd.EncoderLevel(b[15]),
	}
	if t.indexSize > maxIndexSize {
		return trailer{}, fmt.Errorf("it declares %v bytes, and the limit is %v", number(t.indexSize), number(maxIndexSize))
	}
	return t, nil
}

// frameSize returns the size of the pack's last frame.
func (t trailer) frameSize() int64 { return indexFrameHead + t.indexSize + trailerSize }

// checkTail checks the index at the end of a pack that was read as a stream.
func checkTail(tail []byte, root mst.CID) error {
	t, err := parseTrailer(tail)
	if err != nil {
		return err
	}
	index, err := indexOf(tail[max(0, int64(len(tail))-t.frameSize()):])
	if err == nil {
		_, err = parseIndex(index, t.layer, root)
	}
	return err
}

// indexOf checks the last frame of a pack, and returns the entries in it.
func indexOf(frame []byte) ([]byte, error) {
	body := frame[indexFrameHead:]
	end := len(body) - trailerSize
	if end < 0 || !hasPrefix(frame, indexMagic) || int(le.Uint32(frame[len(indexMagic):])) != len(body) {
		return nil, errors.New("its frame does not start where the trailer says")
	}
	if crc32.Checksum(body[:end+trailerCRC], castagnoli) != le.Uint32(body[end+trailerCRC:]) {
		return nil, errors.New("wrong checksum")
	}
	return body[:end], nil
}

func appendIndex(dst []byte, chunks []chunk) []byte {
	for i := range chunks {
		c := &chunks[i]
		if i > 0 {
			before, shared := chunks[i-1].key, 0
			for shared < min(len(before), len(c.key)) && before[shared] == c.key[shared] {
				shared++
			}
			dst = appendSized(binary.AppendUvarint(dst, uint64(shared)), c.key[shared:])
			dst = append(dst, c.value[:]...)
		}
		for _, n := range [...]int64{c.records, c.payload, c.size - c.payload, c.stored} {
			dst = binary.AppendUvarint(dst, uint64(n))
		}
		dst = le.AppendUint32(dst, c.sum)
		if len(chunks) > 1 && !c.tree.IsZero() {
			dst = append(dst, c.tree[:]...)
		}
	}
	return dst
}

// parseIndex reads entries, and checks that they give the root.
func parseIndex(b []byte, layer int, root mst.CID) (*Outline, error) {
	if layer < 1 {
		return nil, errors.New("the cut layer is 0")
	}
	r := indexReader{b: b}
	var chunks []chunk
	for cost := 0; len(chunks) == 0 || len(r.b) > 0; {
		var c chunk
		var own int64 // records that are not in the subtree
		if len(chunks) > 0 {
			before := chunks[len(chunks)-1].key
			shared := r.varint(int64(len(before)))
			c.key = append(before[:shared:shared], r.take(int(r.varint(MaxKeySize-shared)))...)
			c.value, own = mst.CID(r.take(cidSize)), 1
			c.minor = mst.Layer(c.key) < layer
			cost += cutCost + len(c.key)
		}
		c.records, c.payload = r.varint(maxTotal), r.varint(maxTotal)
		c.size, c.stored = c.payload+r.varint(maxTotal), r.varint(maxTotal)
		c.sum = le.Uint32(r.take(crc32.Size))
		if len(chunks) == 0 && len(r.b) == 0 {
			c.tree = root
		} else if c.records > own {
			c.tree = mst.CID(r.take(cidSize))
			r.bad = r.bad || c.tree.IsZero()
		}
		if r.bad || c.records < own || c.stored == 0 && c.sum != 0 || cost > maxCutCost {
			return nil, fmt.Errorf("entry %d is malformed", len(chunks))
		}
		chunks = append(chunks, c)
	}
	o, err := newOutline(layer, chunks)
	switch {
	case err != nil:
		return nil, errors.New(err.Error()) // the index is at fault, and not the repo's tree
	case o.root != root:
		return nil, errors.New("its entries don't hash to the root")
	}
	return o, nil
}

// An indexReader returns zeros once it has gone bad.
type indexReader struct {
	b   []byte
	bad bool
}

func (r *indexReader) varint(limit int64) int64 {
	n, width := binary.Uvarint(r.b)
	if width <= 0 || n > uint64(limit) || width > 1 && r.b[width-1] == 0 {
		r.bad = true
		return 0
	}
	r.b = r.b[width:]
	return int64(n)
}

func (r *indexReader) take(n int) []byte {
	if n > len(r.b) {
		r.bad = true
		return make([]byte, n)
	}
	p := r.b[:n]
	r.b = r.b[n:]
	return p
}
