package star

import (
	"errors"
	"fmt"
	"io"
	"sort"

	"github.com/klauspost/compress/zstd"
)

// A Pack reads parts of a pack. No record is returned before its chunk has
// been checked against the header's root. It is safe for concurrent use if its
// io.ReaderAt is, and holds nothing that needs closing.
type Pack struct {
	file    io.ReaderAt
	header  Header
	level   zstd.EncoderLevel
	outline *Outline
	parts   []part
	records int64
}

// A part is the chunks [first, end), which share their frames and are read together.
type part struct {
	first, end int
	offset     int64 // in the file
	ordinal    int64 // of its first record
	totals
	extent
}

// OpenPack reads a pack's header and index, nearly always in two reads, and
// checks the one against the other. It returns [ErrNoIndex] for a file that is
// no pack, and [ErrBadIndex] if the index is damaged or cut off.
func OpenPack(r io.ReaderAt, size int64) (*Pack, error) {
	// The index of an ordinary repo is under 1/500 of the file.
	tail := make([]byte, max(0, min(size, max(128<<10, size/384), maxIndexSize)))
	if err := readFull(r, tail, size-int64(len(tail))); err != nil {
		return nil, fmt.Errorf("reading the end of the pack: %w", err)
	}
	p := &Pack{file: &tailCache{r, tail, size - int64(len(tail))}}
	t, err := parseTrailer(tail)
	if errors.Is(err, errNoTrailer) && !startsAsPack(p.file, size) {
		return nil, ErrNoIndex
	} else if err != nil {
		return nil, badIndex(err)
	}
	frame := make([]byte, t.frameSize())
	bodyEnd := size - int64(len(frame))
	if bodyEnd < t.headerSize {
		return nil, badIndex(errors.New("it is larger than the file"))
	}
	if err := readFull(p.file, frame, bodyEnd); err != nil {
		return nil, fmt.Errorf("reading the pack's index: %w", err)
	}
	index, err := indexOf(frame)
	if err != nil {
		return nil, badIndex(err)
	}
	if p.header, err = readHeaderFrame(p.file, t.headerSize); err != nil {
		return nil, fmt.Errorf("STAR-lite header: %w", err)
	}
	if p.outline, err = parseIndex(index, t.layer, p.header.Root); err != nil {
		return nil, badIndex(err)
	}
	p.level = t.level
	if end := p.locate(t.headerSize); end != bodyEnd || uint64(p.records) != t.records {
		return nil, badIndex(errors.New("its chunks don't add up to the file"))
	}
	return p, nil
}

func badIndex(err error) error { return fmt.Errorf("%w: %w", ErrBadIndex, err) }

// locate works out where the parts are, and returns where the last one ends.
func (p *Pack) locate(offset int64) int64 {
	for i := range p.outline.chunks {
		c := &p.outline.chunks[i]
		if i == 0 || c.stored > 0 {
			p.parts = append(p.parts, part{first: i, offset: offset, ordinal: p.records, extent: c.extent})
		}
		last := &p.parts[len(p.parts)-1]
		last.end = i + 1
		last.add(c.totals)
		offset += c.stored
		p.records += c.records
	}
	return offset
}

func (p *Pack) partOf(chunk int) *part {
	return &p.parts[sort.Search(len(p.parts), func(i int) bool { return p.parts[i].end > chunk })]
}

func readHeaderFrame(r io.ReaderAt, size int64) (Header, error) {
	in, err := openInput(io.NewSectionReader(r, 0, size), Options{MemoryBudget: minWindowLimit})
	if err != nil {
		return Header{}, err
	}
	defer in.close()
	h, err := readHeader(in.window)
	switch {
	case err != nil:
		return Header{}, err
	case len(in.decoders) != 1 || in.fill(1):
		return Header{}, badIndex(errors.New("the header is not a frame of the length in the trailer"))
	case !atEnd(in.err):
		return Header{}, in.err
	}
	return h, nil
}

// startsAsPack tells a pack that has lost its end from a file that never was one.
func startsAsPack(r io.ReaderAt, size int64) bool {
	in, err := openInput(io.NewSectionReader(r, 0, min(size, 2*maxHeaderSize)), Options{MemoryBudget: minWindowLimit})
	if err != nil {
		return false
	}
	defer in.close()
	_, err = readHeader(in.window)
	return err == nil && in.isPack() && len(in.wrapped) == 1
}

func readFull(r io.ReaderAt, p []byte, offset int64) error {
	if len(p) == 0 {
		return nil
	}
	n, err := r.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case err == nil || atEnd(err):
		return errorOf(ErrIncomplete, "the file is cut short at byte %v", number(offset+int64(n)))
	}
	return err
}

// A tailCache spares a second read of the end of a file.
type tailCache struct {
	r     io.ReaderAt
	tail  []byte
	start int64
}

// ReadAt is never asked for bytes past the end.
func (c *tailCache) ReadAt(p []byte, offset int64) (int, error) {
	before := min(int64(len(p)), max(0, c.start-offset))
	if err := readFull(c.r, p[:before], offset); err != nil {
		return 0, err
	}
	copy(p[before:], c.tail[max(0, offset-c.start):])
	return len(p), nil
}

// Header returns the pack's root and commit.
func (p *Pack) Header() Header { return p.header }

// Len returns the number of records. The root does not cover counts: a wrong
// one shows only when its chunk is read.
func (p *Pack) Len() int64 { return p.records }

// Chunks returns the number of chunks.
func (p *Pack) Chunks() int { return len(p.outline.chunks) }

// PlainSize returns the bytes of STAR-lite after the header, as the index states
// them. No read decompresses more, so check it before scanning a stranger's pack.
func (p *Pack) PlainSize() int64 { return p.outline.total().size }
