package store

import (
	"runtime"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable/block"

	"github.com/starmirror/starmirror/internal/durable"
)

// lastLevel holds nine tenths of the data, so it alone is worth the time of zstd.
const lastLevel = 6

func (s *Store) pebbleOptions() *pebble.Options {
	compactions := max(1, runtime.GOMAXPROCS(0)/2)
	writeBuffer := min(max(s.opts.CacheSize/8, 1<<20), 128<<20)
	o := &pebble.Options{
		FS:                 s.files,
		Cleaner:            deletingCleaner{},
		ReadOnly:           s.opts.ReadOnly,
		Logger:             pebbleLogger{s},
		Merger:             tallyMerger(),
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          s.opts.CacheSize,
		// Pebble takes its write buffers out of the cache.
		MemTableSize:                uint64(writeBuffer),
		MemTableStopWritesThreshold: 4,
		// Commits touch all of the key space, so each compaction of level 0 rewrites the whole
		// level below. It waits for four flushes, and that level is no larger than they are.
		L0CompactionThreshold:      8,
		LBaseMaxBytes:              4 * writeBuffer,
		L0StopWritesThreshold:      48,
		MaxOpenFiles:               int(min(8192, durable.FileLimit()/2)),
		CompactionConcurrencyRange: func() (int, int) { return 1, compactions },
		EventListener:              s.listener(),
	}
	o.TargetFileSizes[0] = 8 << 20
	for i := range o.Levels {
		l := &o.Levels[i]
		l.BlockSize, l.IndexBlockSize = 32<<10, 256<<10
		l.FilterPolicy = bloom.FilterPolicy(10)
		l.Compression = func() *block.CompressionProfile { return block.FastestCompression }
	}
	o.Levels[lastLevel].FilterPolicy = pebble.NoFilterPolicy
	o.Levels[lastLevel].Compression = func() *block.CompressionProfile { return block.BalancedCompression }
	// Heads are read at random and hardly compress.
	o.Experimental.SpanPolicyFunc = pebble.MakeStaticSpanPolicyFunc(pebble.DefaultComparer.Compare,
		pebble.KeyRange{Start: []byte{prefixHead}, End: []byte{prefixHead + 1}},
		pebble.SpanPolicy{PreferFastCompression: true})
	// A mending must be done when it returns, and learn of its failure.
	o.Experimental.DisableIngestAsFlushable = s.mending.Load
	o.EnsureDefaults()
	return o
}
