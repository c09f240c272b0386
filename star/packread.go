package star

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"runtime"
	"sort"
	"sync"
	"sync/atomic"
)

const (
	// maxChunkRead is the most bytes of a chunk that are asked for in one read.
	maxChunkRead = 4 << 20
	// shelfBudget is the most bytes of a chunk's records that wait in memory
	// for its check. The rest wait in a temporary file.
	shelfBudget = 8 << 20
)

var errChunkSum = errors.New("its bytes don't match the checksum in the index")

// A storedChunk reads a chunk's frames, and fails at their end if they are damaged.
type storedChunk struct {
	r         *io.SectionReader
	sum, want uint32
}

func (p *Pack) openStored(i int) *window {
	c := &p.outline.chunks[i]
	w := newWindow(&storedChunk{r: io.NewSectionReader(p.file, p.offsets[i], c.stored), want: c.sum})
	w.fill(int(min(c.stored, maxChunkRead)))
	return w
}

func (s *storedChunk) Read(p []byte) (int, error) {
	n, err := s.r.Read(p)
	if s.sum = crc32.Update(s.sum, castagnoli, p[:n]); atEnd(err) && s.sum != s.want {
		err = errChunkSum
	}
	return n, err
}

func (p *Pack) readStored(i int, visit func([]byte) error) error {
	w := p.openStored(i)
	defer w.mem.free()
	for w.fill(1) {
		if err := visit(w.unread); err != nil {
			return err
		}
		w.skip(len(w.unread))
	}
	if !atEnd(w.err) {
		return w.err
	}
	return nil
}

// readChunk checks chunk i. What it shows to see is not proven until it returns nil.
func (p *Pack) readChunk(i int, see func(*item)) error {
	if err := p.decodeChunk(i, see); err != nil {
		return fmt.Errorf("chunk %v of %v, at byte %v: %w", number(i+1), number(p.Chunks()), number(p.offsets[i]), err)
	}
	return nil
}

func (p *Pack) decodeChunk(i int, see func(*item)) error {
	stored := p.openStored(i)
	defer stored.mem.free()
	d, err := newDecoder(stored, minWindowLimit)
	if err != nil {
		return err
	}
	defer freeDecoder(d)
	plain := newWindow(&decompressor{d, stored, "zstd"})
	defer plain.mem.free()
	b := newBuilder()
	defer freeBuilder(b)

	check, want := p.outline.check(i, b), p.outline.chunks[i].totals
	err = each(liteRecords{plain}, func(it *item) error {
		if err := check.admit(it); err != nil {
			return err
		}
		if check.size > want.size {
			return errors.New("it has more bytes than the index says")
		}
		see(it)
		return nil
	})
	if err == nil {
		err = check.finish()
	}
	if err == nil && check.totals != want {
		err = badIndex(errors.New("its counts are wrong"))
	}
	return err
}

// Get returns the record with a path, or [ErrNotFound] if the root proves that there is none.
func (p *Pack) Get(path []byte) (record []byte, err error) {
	err = p.readChunk(p.outline.find(path), func(it *item) {
		if bytes.Equal(it.key, path) {
			record = append([]byte{}, it.record...)
		}
	})
	switch {
	case err != nil:
		return nil, err
	case record == nil:
		return nil, fmt.Errorf("%w: %q", ErrNotFound, path)
	}
	return record, nil
}

// At returns the record that has ordinal records before it, or [ErrNotFound].
// The record is proven, and its ordinal is as sure as [Pack.Len].
func (p *Pack) At(ordinal int64) (key, record []byte, err error) {
	if ordinal < 0 || ordinal >= p.records {
		return nil, nil, fmt.Errorf("%w: ordinal %v of %v", ErrNotFound, number(ordinal), number(p.records))
	}
	i := sort.Search(len(p.firsts), func(i int) bool { return p.firsts[i] > ordinal }) - 1
	at := p.firsts[i]
	err = p.readChunk(i, func(it *item) {
		if at++; at == ordinal+1 {
			key, record = bytes.Clone(it.key), bytes.Clone(it.record)
		}
	})
	if err != nil {
		return nil, nil, err
	}
	return key, record, nil
}

// Scan calls visit for the records with keys in [from, to), in order. A nil
// bound is open. The slices live until visit returns, and its error is returned as it is.
func (p *Pack) Scan(from, to []byte, visit func(key, record []byte) error) error {
	c := p.cursor(span{from, to}, nil)
	defer c.close()
	return each(c, func(it *item) error { return visit(it.key, it.record) })
}

// A packCursor yields proven records.
type packCursor struct {
	pack       *Pack
	keys       span
	unlike     *Pack // if set, the chunks that it has too are skipped
	chunk, end int
	ready      shelf
}

func (p *Pack) cursor(keys span, unlike *Pack) *packCursor {
	c := &packCursor{pack: p, keys: keys, unlike: unlike, ready: newShelf("", shelfBudget)}
	c.chunk, c.end = p.outline.cover(keys)
	return c
}

func (c *packCursor) close() { c.ready.store.Close() }

func (c *packCursor) next(it *item) error {
	for ; ; c.chunk++ {
		if err := c.ready.next(it); !atEnd(err) || c.chunk >= c.end {
			return err
		}
		c.ready.log.Reset()
		if c.unlike != nil && c.unlike.outline.twin(&c.pack.outline.chunks[c.chunk]) >= 0 {
			continue
		}
		err := c.pack.readChunk(c.chunk, func(it *item) {
			if c.keys.has(it.key) {
				c.ready.put(it)
			}
		})
		if err != nil {
			return err
		}
	}
}

// Verify checks every chunk and the counts in the index, on all cores.
// Of several faults it reports the first in the file.
func (p *Pack) Verify() error {
	faults := make([]error, p.Chunks())
	var next atomic.Int64
	var wg sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), len(faults)) {
		wg.Go(func() {
			for i := int(next.Add(1) - 1); i < len(faults); i = int(next.Add(1) - 1) {
				if faults[i] = p.readChunk(i, func(*item) {}); faults[i] != nil {
					next.Store(int64(len(faults))) // all earlier chunks have been taken
				}
			}
		})
	}
	wg.Wait()
	for _, err := range faults {
		if err != nil {
			return err
		}
	}
	return nil
}

// Collections calls visit with the name of each collection, its number of
// records and their bytes, in key order. It reads only the chunks in which a
// collection starts or ends, so the figures are as sure as [Pack.Len].
func (p *Pack) Collections(visit func(name string, records, bytes int64) error) error {
	var name []byte
	var sum totals
	flush := func() error {
		if sum.records == 0 {
			return nil
		}
		return visit(string(name), sum.records, sum.payload)
	}
	add := func(key []byte, t totals) error {
		if next, _, _ := bytes.Cut(key, []byte("/")); !bytes.Equal(next, name) {
			if err := flush(); err != nil {
				return err
			}
			name, sum = append(name[:0], next...), totals{}
		}
		sum.add(t)
		return nil
	}
	for i := range p.outline.chunks {
		var err error
		keys := p.outline.keys(i, i+1)
		if slash := bytes.IndexByte(keys.from, '/'); slash >= 0 && bytes.HasPrefix(keys.to, keys.from[:slash+1]) {
			err = add(keys.from, p.outline.chunks[i].totals)
		} else {
			err = p.Scan(keys.from, keys.to, func(key, record []byte) error {
				return add(key, totals{records: 1, payload: int64(len(record))})
			})
		}
		if err != nil {
			return err
		}
	}
	return flush()
}
