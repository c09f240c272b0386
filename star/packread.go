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
	// maxPartRead is the most bytes of a part that are asked for in one read.
	maxPartRead = 4 << 20
	// shelfBudget is the most bytes of a part's records that wait in memory
	// for its check. The rest wait in a temporary file.
	shelfBudget = 8 << 20
)

var errChunkSum = errors.New("its bytes don't match the checksum in the index")

// A storedPart reads a part's frames, and fails at their end if they are damaged.
type storedPart struct {
	r         *io.SectionReader
	sum, want uint32
}

func (p *Pack) openStored(pt *part) *window {
	w := newWindow(&storedPart{r: io.NewSectionReader(p.file, pt.offset, pt.stored), want: pt.sum})
	w.fill(int(min(pt.stored, maxPartRead)))
	return w
}

func (s *storedPart) Read(p []byte) (int, error) {
	n, err := s.r.Read(p)
	if s.sum = crc32.Update(s.sum, castagnoli, p[:n]); atEnd(err) && s.sum != s.want {
		err = errChunkSum
	}
	return n, err
}

func (p *Pack) readStored(pt *part, visit func([]byte) error) error {
	w := p.openStored(pt)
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

// readPart checks a part. What it shows to see, with the number of its chunk,
// is not proven until it returns nil.
func (p *Pack) readPart(pt *part, see func(chunk int, it *item)) error {
	b := newBuilder()
	defer freeBuilder(b)
	check := p.outline.check(pt.first, b)
	if err := p.decodePart(pt, check, see); err != nil {
		return fmt.Errorf("chunk %v of %v, in the part at byte %v: %w", number(check.index+1), number(p.Chunks()), number(pt.offset), err)
	}
	return nil
}

// decodePart leaves check at the chunk that is at fault.
func (p *Pack) decodePart(pt *part, check *chunkCheck, see func(chunk int, it *item)) error {
	stored := p.openStored(pt)
	defer stored.mem.free()
	d, err := newDecoder(stored, minWindowLimit)
	if err != nil {
		return err
	}
	defer freeDecoder(d)
	plain := newWindow(&decompressor{d, stored, "zstd"})
	defer plain.mem.free()

	chunks := p.outline.chunks
	endChunk := func() error {
		err := check.finish()
		if err == nil && check.totals != chunks[check.index].totals {
			err = badIndex(errors.New("its counts are wrong"))
		}
		return err
	}
	err = each(&liteRecords{w: plain}, func(it *item) error {
		if next := check.index + 1; next < pt.end && bytes.Equal(it.key, chunks[next].key) {
			if err := endChunk(); err != nil {
				return err
			}
			*check = *p.outline.check(next, check.b)
		}
		if err := check.admit(it); err != nil {
			return err
		}
		if check.size > chunks[check.index].size {
			return errors.New("it has more bytes than the index says")
		}
		see(check.index, it)
		return nil
	})
	if errors.Is(err, errCompression) && !stored.fill(len(stored.unread)+1) && errors.Is(stored.err, errChunkSum) {
		return errChunkSum // the decoder can take damage for a file that is cut short
	}
	if err == nil {
		err = endChunk()
	}
	if err == nil && check.index+1 < pt.end {
		check.index++
		err = check.mismatch()
	}
	return err
}

// Get returns the record with a path, or [ErrNotFound] if the root proves that there is none.
func (p *Pack) Get(path []byte) (record []byte, err error) {
	err = p.readPart(p.partOf(p.outline.find(path)), func(_ int, it *item) {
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
	pt := &p.parts[sort.Search(len(p.parts), func(i int) bool { return p.parts[i].ordinal > ordinal })-1]
	at := pt.ordinal
	err = p.readPart(pt, func(_ int, it *item) {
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

func (c *packCursor) wants(chunk int) bool {
	return c.unlike == nil || c.unlike.outline.twin(&c.pack.outline.chunks[chunk]) < 0
}

func (c *packCursor) next(it *item) error {
	for {
		if err := c.ready.next(it); !atEnd(err) || c.chunk >= c.end {
			return err
		}
		c.ready.log.Reset()
		if !c.wants(c.chunk) {
			c.chunk++
			continue
		}
		pt, at, wanted := c.pack.partOf(c.chunk), -1, false
		err := c.pack.readPart(pt, func(chunk int, it *item) {
			if chunk != at {
				at, wanted = chunk, c.wants(chunk)
			}
			if wanted && c.keys.has(it.key) {
				c.ready.put(it)
			}
		})
		if err != nil {
			return err
		}
		c.chunk = pt.end
	}
}

// Verify checks every chunk and the counts in the index, on all cores.
// Of several faults it reports the first in the file.
func (p *Pack) Verify() error {
	faults := make([]error, len(p.parts))
	var next atomic.Int64
	var wg sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), len(faults)) {
		wg.Go(func() {
			for i := int(next.Add(1) - 1); i < len(faults); i = int(next.Add(1) - 1) {
				if faults[i] = p.readPart(&p.parts[i], func(int, *item) {}); faults[i] != nil {
					next.Store(int64(len(faults))) // all earlier parts have been taken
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
	for _, pt := range p.parts {
		var err error
		keys := p.outline.keys(pt.first, pt.end)
		if slash := bytes.IndexByte(keys.from, '/'); slash >= 0 && bytes.HasPrefix(keys.to, keys.from[:slash+1]) {
			err = add(keys.from, pt.totals)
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
