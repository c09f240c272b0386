package spill

// An Arena hands out memory that is freed all at once. It draws on the same
// pool as logs do, so one phase of a job reuses the memory of the one before.
// The zero value is ready for use.
type Arena struct {
	pages []*buffer
	rest  []byte
	size  int64
}

// Join returns a copy of the parts, joined, which lives until Reset.
func (a *Arena) Join(parts ...[]byte) []byte {
	n := 0
	for _, p := range parts {
		n += len(p)
	}
	var out []byte
	if n > len(a.rest) && n > PageSize/4 {
		out = make([]byte, 0, n)
		a.size += int64(n)
	} else {
		if n > len(a.rest) {
			buf := newBuffer()
			a.pages, a.rest = append(a.pages, buf), buf[:]
			a.size += PageSize
		}
		out, a.rest = a.rest[:0:n], a.rest[n:]
	}
	for _, p := range parts {
		out = append(out, p...)
	}
	return out
}

// Size returns the bytes that the arena holds.
func (a *Arena) Size() int64 { return a.size }

// Reset frees everything that Join returned.
func (a *Arena) Reset() {
	for _, buf := range a.pages {
		buffers.Put(buf)
	}
	clear(a.pages)
	*a = Arena{pages: a.pages[:0]}
}
