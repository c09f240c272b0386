package spill

import (
	"encoding/binary"
	"slices"
)

// A Log is a sequence of entries, read back in the order of their writing.
// Don't append to a log while it is being read.
type Log struct {
	store *Store
	pages []page
	tail  *buffer
	used  int // bytes of tail
	count int64

	next    int     // the reader's next page
	unread  []byte  // the rest of the reader's page
	readBuf *buffer // holds unread, unless the page was in memory
	freed   int     // pages before this one are gone
	drain   bool
}

// NewLog returns an empty log.
func (s *Store) NewLog() *Log {
	l := &Log{store: s}
	s.logs = append(s.logs, l)
	return l
}

// Len returns the number of entries appended since the last Reset.
func (l *Log) Len() int64 { return l.count }

// Append adds one entry: the parts, joined.
func (l *Log) Append(parts ...[]byte) {
	size := 0
	for _, p := range parts {
		size += len(p)
	}
	l.count++
	var prefix [4]byte
	if end := l.used + len(prefix) + size; l.tail != nil && end < PageSize {
		room := binary.LittleEndian.AppendUint32(l.tail[:l.used], uint32(size))
		for _, p := range parts {
			room = append(room, p...)
		}
		l.used = end
		return
	}
	binary.LittleEndian.PutUint32(prefix[:], uint32(size))
	l.write(prefix[:])
	for _, p := range parts {
		l.write(p)
	}
}

func (l *Log) write(p []byte) {
	for len(p) > 0 {
		if l.tail == nil {
			l.tail = newBuffer()
		}
		n := copy(l.tail[l.used:], p)
		p = p[n:]
		if l.used += n; l.used == PageSize {
			l.Flush()
		}
	}
}

// Flush hands the last page to the store, so that an idle log holds no memory
// outside the budget.
func (l *Log) Flush() {
	if l.tail != nil {
		l.pages = append(l.pages, l.store.put(l.tail, l.used))
		l.tail, l.used = nil, 0
	}
}

// Rewind starts a reading at the first entry.
func (l *Log) Rewind() { l.next, l.unread, l.drain = 0, nil, false }

// Drain starts a last reading, which frees pages for other logs as it goes.
func (l *Log) Drain() { l.next, l.unread, l.drain = 0, nil, true }

// Next returns the next entry, or false at the end or after an error of the
// store. The entry lives until the next call of Next on any log of the store.
func (l *Log) Next() ([]byte, bool) {
	prefix, ok := l.take(4)
	if !ok {
		l.dropReadBuf()
		return nil, false
	}
	return l.take(int(binary.LittleEndian.Uint32(prefix)))
}

func (l *Log) take(n int) ([]byte, bool) {
	if n <= len(l.unread) {
		p := l.unread[:n:n]
		l.unread = l.unread[n:]
		return p, true
	}
	p := slices.Grow(l.store.scratch[:0], n)
	l.store.scratch = p
	for len(p) < n {
		if len(l.unread) == 0 && !l.turnPage() {
			return nil, false
		}
		k := min(n-len(p), len(l.unread))
		p, l.unread = append(p, l.unread[:k]...), l.unread[k:]
	}
	return p[:n:n], true
}

func (l *Log) turnPage() bool {
	s := l.store
	if l.drain {
		l.freeUpTo(min(l.next, len(l.pages)))
	}
	switch {
	case s.err != nil || l.next > len(l.pages):
		return false
	case l.next == len(l.pages):
		if l.tail == nil {
			return false
		}
		l.unread = l.tail[:l.used]
	case l.pages[l.next].mem != nil:
		l.unread = l.pages[l.next].mem[:l.pages[l.next].size]
	default:
		if l.readBuf == nil {
			l.readBuf = newBuffer()
		}
		p := l.pages[l.next]
		if _, err := s.file.ReadAt(l.readBuf[:p.size], int64(p.slot)*PageSize); err != nil {
			s.fail(err)
			return false
		}
		l.unread = l.readBuf[:p.size]
	}
	l.next++
	return true
}

func (l *Log) freeUpTo(n int) {
	for ; l.freed < n; l.freed++ {
		l.store.release(l.pages[l.freed])
		l.pages[l.freed] = page{}
	}
}

func (l *Log) dropReadBuf() {
	if l.readBuf != nil {
		buffers.Put(l.readBuf)
		l.readBuf, l.unread = nil, nil
	}
}

// Reset empties the log.
func (l *Log) Reset() {
	l.freeUpTo(len(l.pages))
	l.dropReadBuf()
	if l.tail != nil {
		buffers.Put(l.tail)
	}
	*l = Log{store: l.store, pages: l.pages[:0]}
}
