package star

import (
	"fmt"
	"slices"

	"github.com/starmirror/starmirror/internal/extsort"
	"github.com/starmirror/starmirror/internal/spill"
	"github.com/starmirror/starmirror/mst"
)

// A CAR that does not fit in memory is read without a single look-up on disk.
// Its blocks are dealt into bins by CID. The links of one layer of the tree are
// dealt into bins in the same way, and each bin of links is matched against its
// bin of blocks in memory, which gives the links of the layer below. The links
// to records are matched last, and the records sorted by key.

const binCount = 128

// Entries of a bin start with a CID. A block follows it or, for a link, a key:
// the record's, or the last one before the subtree.
type bins [binCount]*spill.Log

type spilledBlocks struct {
	store    *spill.Store
	table    *blockTable
	budget   int64
	expanded quota
	// Blocks are kept by what they look like, so that a layer reads few that it
	// has no use for. A link that is not matched where expected tries the rest:
	// one block can be both a node and a record.
	leaves, branches, others bins

	node   mst.Node
	taken  []bool // by position in table
	rest   *spill.Log
	sorter *extsort.Sorter
}

// spillBlocks moves the blocks of table to disk, and goes on using table.
func spillBlocks(table *blockTable, opts Options) *spilledBlocks {
	s := &spilledBlocks{
		store: spill.New(opts.TempDir, 0), table: table,
		budget: max(opts.budget(), 4*spill.PageSize), expanded: quota{limit: opts.MaxSize},
	}
	s.rest = s.store.NewLog()
	for _, entry := range table.entries {
		s.put(s.binsFor(entry[cidSize:]), entry[:cidSize], entry[cidSize:])
	}
	table.reset()
	return s
}

func (s *spilledBlocks) add(cid, block []byte) error {
	s.put(s.binsFor(block), cid, block)
	return s.store.Err()
}

func (s *spilledBlocks) binsFor(block []byte) *bins {
	switch {
	case !hasPrefix(block, nodePrefix) || s.node.Decode(block) != nil:
		return &s.others
	case len(s.node.Entries) > 0 && s.node.Left.IsZero() && mst.Layer(s.node.Entries[0].Key) == 0:
		return &s.leaves
	}
	return &s.branches
}

func (s *spilledBlocks) put(b *bins, cid, tail []byte) {
	log := &b[s.table.hash(cid)>>32%binCount]
	if *log == nil {
		*log = s.store.NewLog()
	}
	(*log).Append(cid, tail)
}

func (b *bins) flush() {
	for _, log := range b {
		if log != nil {
			log.Flush()
		}
	}
}

func (b *bins) empty() bool {
	return !slices.ContainsFunc(b[:], func(log *spill.Log) bool { return log != nil && log.Len() > 0 })
}

// walk returns a cursor over the tree. It can be called once.
func (s *spilledBlocks) walk(root mst.CID) (cursor, error) {
	s.leaves.flush()
	s.branches.flush()
	s.others.flush()
	s.sorter = extsort.New(s.store, s.budget/2)
	links, below, records := new(bins), new(bins), new(bins)
	s.put(links, root[:], nil)
	for layer := atRoot; !links.empty(); layer-- {
		var err error
		if layer, err = s.walkLayer(layer, links, below, records); err != nil {
			return nil, err
		}
		links, below = below, links
	}
	if err := s.collectRecords(records); err != nil {
		return nil, err
	}
	s.table.reset()
	s.sorter.Sort()
	return sortedItems{s.sorter}, s.store.Err()
}

// walkLayer resolves the links to the nodes of one layer, and returns that layer.
func (s *spilledBlocks) walkLayer(layer int, links, below, records *bins) (int, error) {
	order := []*bins{&s.branches, &s.leaves, &s.others}
	if layer == 0 {
		order[0], order[1] = order[1], order[0]
	}
	found := func(cid mst.CID, before, block []byte, again bool) (err error) {
		if again { // it would multiply the work at each layer
			return fmt.Errorf("%w: tree node %s is linked twice", mst.ErrNotCanonical, cid)
		}
		if layer, err = decodeNode(&s.node, cid, block, layer); err != nil {
			return err
		}
		if !s.node.Left.IsZero() {
			s.put(below, s.node.Left[:], before)
		}
		for i := range s.node.Entries {
			e := &s.node.Entries[i]
			if err := s.expanded.take(len(e.Key), "keys and records"); err != nil {
				return err
			}
			s.put(records, e.Value[:], e.Key)
			if !e.Right.IsZero() {
				s.put(below, e.Right[:], e.Key)
			}
		}
		return nil
	}
	missing := func(cid mst.CID, before []byte) {
		s.sorter.Add(successor(before), []byte{byte(lacksSubtree), byte(layer + 1)}, cid[:])
	}
	for i := range links {
		if err := s.match(links, i, order, found, missing); err != nil {
			return 0, err
		}
	}
	return layer, nil
}

func (s *spilledBlocks) collectRecords(links *bins) error {
	order := []*bins{&s.others, &s.leaves, &s.branches}
	found := func(cid mst.CID, key, block []byte, _ bool) error {
		if err := checkSizes(key, uint64(len(block))); err != nil {
			return err
		}
		s.sorter.Add(key, []byte{byte(lacksNothing), 0}, cid[:], block)
		return s.expanded.take(len(block), "keys and records")
	}
	missing := func(cid mst.CID, key []byte) {
		s.sorter.Add(key, []byte{byte(lacksRecord), 0}, cid[:])
	}
	for i := range links {
		if err := s.match(links, i, order, found, missing); err != nil {
			return err
		}
		for _, blocks := range order {
			if blocks[i] != nil {
				blocks[i].Reset() // the sorter's runs take its place on disk
			}
		}
	}
	return nil
}

// match empties bin i of links, and calls found or missing for each. The
// argument again says that an earlier link led to the same block.
func (s *spilledBlocks) match(links *bins, i int, order []*bins,
	found func(cid mst.CID, key, block []byte, again bool) error, missing func(cid mst.CID, key []byte),
) error {
	if links[i] == nil {
		return nil
	}
	for _, blocks := range order {
		if blocks[i] == nil {
			continue
		}
		blocks[i].Rewind()
		for more := true; more && links[i].Len() > 0; {
			more = s.fillTable(blocks[i])
			links[i].Drain()
			for link, ok := links[i].Next(); ok; link, ok = links[i].Next() {
				cid := mst.CID(link)
				block, position := s.table.find(&cid)
				if position < 0 {
					s.rest.Append(link)
					continue
				}
				if err := found(cid, link[cidSize:], block, s.taken[position]); err != nil {
					return err
				}
				s.taken[position] = true
			}
			links[i].Reset()
			links[i], s.rest = s.rest, links[i]
		}
	}
	links[i].Drain()
	for link, ok := links[i].Next(); ok; link, ok = links[i].Next() {
		missing(mst.CID(link), link[cidSize:])
	}
	links[i].Reset()
	return s.store.Err()
}

// fillTable loads as much of a bin as the budget allows, and reports whether more may follow.
func (s *spilledBlocks) fillTable(bin *spill.Log) (more bool) {
	s.table.reset()
	for more = true; more && s.table.size() < s.budget; {
		var entry []byte
		if entry, more = bin.Next(); more {
			s.table.add(entry)
		}
	}
	s.table.index()
	n := len(s.table.entries)
	s.taken = slices.Grow(s.taken[:0], n)[:n]
	clear(s.taken)
	return more
}

// sortedItems is a cursor over values of the form: lack, layer + 1, CID, record.
type sortedItems struct{ sorter *extsort.Sorter }

func (s sortedItems) next(it *item) error {
	key, value, err := s.sorter.Next()
	if err != nil {
		return err
	}
	*it = item{key: key, lacks: lack(value[0]), layer: int(value[1]) - 1, cid: mst.CID(value[2:]), record: value[2+cidSize:]}
	return nil
}
