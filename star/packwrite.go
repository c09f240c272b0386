package star

import (
	"hash/crc32"
	"io"
	"slices"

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
	// all of it; afterwards, only the end of the open part.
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
	if e.large && e.tree.opensPart(it.layer) {
		if err := e.endFrame(e.tree.frames()); err != nil {
			return err
		}
	}
	if err := e.tree.add(it); err != nil {
		return err
	}
	if !e.large && len(e.plain.b)+liteSize(it) > smallBody {
		e.large = true
		for i := range e.tree.stretch {
			c := &e.tree.chunks[i]
			if err := e.frame(&c.extent, int(c.size)); err != nil {
				return err
			}
		}
	}
	return e.append(e.tree.frames(), it)
}

func (e *packEncoder) root() (_ mst.CID, err error) {
	if e.large {
		if err := e.endFrame(e.tree.frames()); err != nil {
			return mst.CID{}, err
		}
	}
	if e.outline, err = e.tree.finish(); err != nil {
		return mst.CID{}, err
	}
	return e.outline.root, nil
}

func (e *packEncoder) finish() error {
	if e.large {
		return e.writeIndex(e.outline)
	}
	index := &Outline{layer: noCuts, chunks: []chunk{{totals: e.outline.total()}}}
	if err := e.endFrame(&index.chunks[0].extent); err != nil {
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
