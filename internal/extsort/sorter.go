package extsort

import (
	"bytes"
	"io"
	"slices"

	"github.com/starmirror/starmirror/internal/spill"
)

const (
	// fanIn is the most runs merged at once. Each takes a page of memory.
	fanIn    = 512
	pairSize = 56
)

type pair struct{ key, value []byte }

// A Sorter takes pairs with Add and then, after Sort, yields them with Next.
// Pairs with equal keys are all kept, in no set order.
type Sorter struct {
	store  *spill.Store
	budget int64
	// Keys are kept apart from values, so that sorting stays in the CPU's cache.
	keys, values spill.Arena
	pairs        []pair
	ranks        []rank
	runs         []*spill.Log
	merge        merge
}

// New returns a sorter that holds about budget bytes and keeps its runs in store.
func New(store *spill.Store, budget int64) *Sorter {
	return &Sorter{store: store, budget: budget}
}

// Add copies in a pair whose value is the parts, joined.
func (s *Sorter) Add(key []byte, parts ...[]byte) {
	s.pairs = append(s.pairs, pair{s.keys.Join(key), s.values.Join(parts...)})
	if s.keys.Size()+s.values.Size()+int64(len(s.pairs))*pairSize > s.budget || len(s.pairs) == maxPairs {
		s.writeRun()
	}
}

func (s *Sorter) writeRun() {
	s.ranks = s.ranks[:0]
	for i := range s.pairs {
		s.ranks = append(s.ranks, rank(i))
	}
	order(s.pairs, s.ranks, 0)
	run := s.store.NewLog()
	for _, r := range s.ranks {
		p := &s.pairs[r.position()]
		run.Append(p.key)
		run.Append(p.value)
	}
	run.Flush()
	s.runs = append(s.runs, run)
	clear(s.pairs)
	s.pairs = s.pairs[:0]
	s.keys.Reset()
	s.values.Reset()
}

// Sort ends the adding.
func (s *Sorter) Sort() {
	s.writeRun()
	s.pairs, s.ranks = nil, nil
	for len(s.runs) > fanIn {
		m, run := newMerge(s.runs[:fanIn]), s.store.NewLog()
		for key, value, ok := m.next(); ok; key, value, ok = m.next() {
			run.Append(key)
			run.Append(value)
		}
		run.Flush()
		s.runs = append(s.runs[fanIn:], run)
	}
	s.merge = newMerge(s.runs)
}

// Next returns the next pair in key order, or io.EOF. The slices live until
// the next call, or the next read from the store.
func (s *Sorter) Next() (key, value []byte, err error) {
	key, value, ok := s.merge.next()
	if err := s.store.Err(); err != nil {
		return nil, nil, err
	}
	if !ok {
		return nil, nil, io.EOF
	}
	return key, value, nil
}

// A head is a run and its next key. The value stays in the run until it is
// wanted, so that large values don't multiply with the number of runs.
type head struct {
	key []byte
	run *spill.Log
}

func (h *head) advance() bool {
	key, ok := h.run.Next()
	h.key = append(h.key[:0], key...)
	return ok
}

type merge struct {
	heap  []*head
	taken bool // the top's pair has been returned
}

func newMerge(runs []*spill.Log) merge {
	var m merge
	for _, run := range runs {
		run.Drain()
		if h := (&head{run: run}); h.advance() {
			m.heap = append(m.heap, h)
		}
	}
	slices.SortFunc(m.heap, func(a, b *head) int { return bytes.Compare(a.key, b.key) })
	return m
}

func (m *merge) next() (key, value []byte, ok bool) {
	if m.taken {
		if !m.heap[0].advance() {
			last := len(m.heap) - 1
			m.heap[0], m.heap = m.heap[last], m.heap[:last]
		}
		m.siftDown()
	}
	if m.taken = len(m.heap) > 0; !m.taken {
		return nil, nil, false
	}
	value, ok = m.heap[0].run.Next()
	return m.heap[0].key, value, ok
}

func (m *merge) siftDown() {
	h := m.heap
	for i, child := 0, 1; child < len(h); i, child = child, 2*child+1 {
		if child+1 < len(h) && bytes.Compare(h[child+1].key, h[child].key) < 0 {
			child++
		}
		if bytes.Compare(h[i].key, h[child].key) <= 0 {
			return
		}
		h[i], h[child] = h[child], h[i]
	}
}
