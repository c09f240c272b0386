package star

import (
	"hash/crc32"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/starmirror/starmirror/mst"
)

const (
	// maxFrameSize is the most plain bytes in one zstd frame.
	maxFrameSize = 2 << 20
	// smallBody is the most plain bytes of records in a pack that is not cut at
	// all. In so few, one cut can cost more than 2%, and saves a reader nothing.
	smallBody = 256 << 10
)

type packEncoder struct {
	out     *output
	plain   buffer // not yet compressed
	trailer trailer
	tree    *outliner
	// large is set once the body has passed smallBody. Until then plain holds
	// all of it; afterwards, only the end of the open chunk.
	large   bool
	outline *Outline
}

func newPackEncoder(w io.Writer, h Header, opts Options) (_ *packEncoder, err error) {
	e := &packEncoder{out: newOutput(w), plain: newBuffer(), tree: newOutliner(), trailer: trailer{level: opts.level()}}
	var header extent
	if e.plain.b, err = appendHeader(e.plain.b, h); err == nil {
		err = e.endFrame(&header)
	}
	if err != nil {
		e.close()
		return nil, err
	}
	e.trailer.headerSize = header.stored
	return e, nil
}

func (e *packEncoder) close() {
	e.out.free()
	e.plain.free()
	e.tree.close()
}

// frame compresses the first n plain bytes, and adds them to an extent.
func (e *packEncoder) frame(x *extent, n int) (err error) {
	if n == 0 {
		return nil
	}
	start := len(e.out.b)
	if e.out.b, err = compress(e.out.b, e.plain.b[:n], e.trailer.level); err != nil {
		return err
	}
	x.stored += int64(len(e.out.b) - start)
	x.sum = crc32.Update(x.sum, castagnoli, e.out.b[start:])
	e.plain.b = append(e.plain.b[:0], e.plain.b[n:]...)
	return e.out.sent()
}

func (e *packEncoder) endFrame(x *extent) error { return e.frame(x, len(e.plain.b)) }

func (e *packEncoder) append(x *extent, it *item) error {
	// The small steps of append would copy a chunk, and touch new memory, several times over.
	if size := liteSize(it); size > cap(e.plain.b)-len(e.plain.b) {
		e.plain.b = slices.Grow(e.plain.b, max(size, len(e.plain.b)))
	}
	if e.plain.b = appendRecord(e.plain.b, it); len(e.plain.b) < maxFrameSize {
		return nil
	}
	return e.frame(x, maxFrameSize)
}

func (e *packEncoder) add(it *item) error {
	layer := mst.Layer(it.key)
	if e.large && layer >= e.tree.layer {
		if err := e.endFrame(&e.tree.open().extent); err != nil {
			return err
		}
	}
	if err := e.tree.add(it, layer); err != nil {
		return err
	}
	if !e.large && len(e.plain.b)+liteSize(it) > smallBody {
		e.large = true
		for i := range len(e.tree.chunks) - 1 {
			c := &e.tree.chunks[i]
			if err := e.frame(&c.extent, int(c.size)); err != nil {
				return err
			}
		}
	}
	return e.append(&e.tree.open().extent, it)
}

func (e *packEncoder) root() (_ mst.CID, err error) {
	if e.outline, err = e.tree.finish(); err != nil {
		return mst.CID{}, err
	}
	return e.outline.root, nil
}

func (e *packEncoder) finish() error {
	index := e.outline
	if !e.large {
		index = &Outline{layer: noCuts, chunks: []chunk{{totals: e.outline.total()}}}
	}
	if err := e.endFrame(&index.chunks[len(index.chunks)-1].extent); err != nil {
		return err
	}
	return e.writeIndex(index)
}

// writeIndex ends the file, and takes the extents out of o.
func (e *packEncoder) writeIndex(o *Outline) error {
	e.trailer.layer, e.trailer.records = o.layer, uint64(o.Len())
	e.out.b = appendIndexFrame(e.out.b, o.chunks, e.trailer)
	for i := range o.chunks {
		o.chunks[i].extent = extent{}
	}
	return e.out.finish()
}

// reusable reports whether copying from p can give the bytes of a full write.
// Where the cut layer was raised, the frames show when it was, so it cannot.
func (p *Pack) reusable(level zstd.EncoderLevel) bool {
	return p != nil && p.level == level && p.outline.layer == baseLayer
}

// sharedSize returns the plain bytes of the chunks that p has in common with o.
func (p *Pack) sharedSize(o *Outline) (n int64) {
	for i := range o.chunks {
		if twin := p.outline.twin(&o.chunks[i]); twin >= 0 {
			n += p.outline.chunks[twin].size
		}
	}
	return n
}

// writeChunks writes the chunks of o, from old where it can and from src otherwise.
func (e *packEncoder) writeChunks(o *Outline, old *Pack, src Source) error {
	e.outline = &Outline{layer: o.layer, root: o.root, chunks: slices.Clone(o.chunks)}
	for i := range e.outline.chunks {
		c := &e.outline.chunks[i]
		copied, err := e.copyChunk(c, old)
		if err == nil && !copied {
			err = e.rebuildChunk(i, src)
		}
		if err != nil {
			return err
		}
	}
	return e.writeIndex(e.outline)
}

// copyChunk writes nothing unless old has the chunk, readable and undamaged.
func (e *packEncoder) copyChunk(c *chunk, old *Pack) (copied bool, err error) {
	twin := old.outline.twin(c)
	if twin < 0 {
		return false, nil
	}
	from := &old.outline.chunks[twin]
	c.totals, c.extent = from.totals, from.extent
	start := len(e.out.b)
	if from.stored <= maxChunkRead {
		e.out.b = slices.Grow(e.out.b, int(from.stored))[:start+int(from.stored)]
		frames := e.out.b[start:]
		if readFull(old.file, frames, old.offsets[twin]) != nil || crc32.Checksum(frames, castagnoli) != from.sum {
			e.out.b = e.out.b[:start]
			return false, nil // the chunk is rebuilt instead
		}
		return true, e.out.sent()
	}
	// Too large to hold: check it, and then check it again while copying.
	if old.readStored(twin, func([]byte) error { return nil }) != nil {
		return false, nil // the chunk is rebuilt instead
	}
	return true, old.readStored(twin, func(p []byte) error {
		e.out.b = append(e.out.b, p...)
		return e.out.sent()
	})
}

func (e *packEncoder) rebuildChunk(i int, src Source) error {
	c := &e.outline.chunks[i]
	c.extent = extent{}
	var it item
	check := e.outline.check(i, e.tree.b)
	err := scan(src, e.outline.keys(i, i+1), func(key, record []byte) error {
		it = item{key: key, record: record}
		if err := check.admit(&it); err != nil {
			return err
		}
		return e.append(&c.extent, &it)
	})
	if err != nil {
		return err
	}
	if err := check.finish(); err != nil {
		return err
	}
	c.totals = check.totals
	return e.endFrame(&c.extent)
}
