package star

import (
	"io"

	"github.com/starmirror/starmirror/internal/pool"
)

const (
	bufferSize    = 128 << 10
	maxPooledSize = 8 << 20
)

var buffers = pool.Pool[[]byte]{Keep: 4}

// A buffer is a byte slice on loan from the pool.
type buffer struct {
	b    []byte
	home *[]byte
}

func newBuffer() buffer {
	home := buffers.Get()
	if home == nil {
		home = new(make([]byte, 0, bufferSize))
	}
	return buffer{(*home)[:0], home}
}

func (b *buffer) free() {
	if b.home != nil && cap(b.b) <= maxPooledSize {
		*b.home = b.b
		buffers.Put(b.home)
	}
	*b = buffer{}
}

// A window is a buffered reader that can show any number of bytes in place.
type window struct {
	src    io.Reader
	err    error // what src last returned
	mem    buffer
	unread []byte
	offset int64 // of unread in the stream
}

func newWindow(src io.Reader) *window { return &window{src: src, mem: newBuffer()} }

// fill reads until n bytes are unread, and reports whether they are.
func (w *window) fill(n int) bool {
	return len(w.unread) >= n || w.refill(n)
}

func (w *window) refill(n int) bool {
	if w.err != nil {
		return false
	}
	if cap(w.mem.b) < n {
		w.mem.b = make([]byte, n+bufferSize)
	}
	mem := w.mem.b[:cap(w.mem.b)]
	have := copy(mem, w.unread)
	for idle := 0; have < n && w.err == nil; {
		var got int
		got, w.err = w.src.Read(mem[have:])
		if have += got; got > 0 {
			idle = 0
		} else if idle++; idle == 100 && w.err == nil {
			w.err = io.ErrNoProgress
		}
	}
	w.unread = mem[:have]
	return have >= n
}

// short says why fill failed.
func (w *window) short() error {
	if atEnd(w.err) {
		return errorOf(ErrIncomplete, "the file is cut short")
	}
	return w.err
}

func (w *window) skip(n int) {
	w.unread = w.unread[n:]
	w.offset += int64(n)
}

func (w *window) Read(p []byte) (int, error) {
	if len(w.unread) == 0 && w.err == nil && len(p) >= cap(w.mem.b)/4 {
		var n int
		n, w.err = w.src.Read(p)
		w.offset += int64(n)
		return n, w.err
	}
	if !w.fill(1) {
		return 0, w.err
	}
	n := copy(p, w.unread)
	w.skip(n)
	return n, nil
}

// An output is a buffered writer that keeps the last byte back until finish,
// so that a file whose root turns out wrong never looks whole.
type output struct {
	buffer
	w   io.Writer
	err error
}

func newOutput(w io.Writer) *output { return &output{buffer: newBuffer(), w: w} }

// sent is called after each append to the buffer.
func (o *output) sent() error {
	if last := len(o.b) - 1; last >= bufferSize/2 {
		o.write(o.b[:last])
		o.b = append(o.b[:0], o.b[last])
	}
	return o.err
}

func (o *output) finish() error {
	o.write(o.b)
	o.b = o.b[:0]
	return o.err
}

func (o *output) write(p []byte) {
	if o.err == nil {
		_, o.err = o.w.Write(p)
	}
}
