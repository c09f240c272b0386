package store

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/starmirror/starmirror/internal/clock"
)

const (
	// purgeDelay gathers erasures, so that a table is rewritten once for many.
	purgeDelay = time.Second
	// purgeRest is how many times as long the store rests after a purge as that took.
	purgeRest = 9
	// maxPurged is how many repos one purge takes on.
	maxPurged = 100_000
)

// A deletingCleaner deletes obsolete files. It also has the mark of a cleaner that needs their
// contents, so that Pebble keeps no old logs for reuse, with the records that are in them.
type deletingCleaner struct {
	pebble.DeleteCleaner
	needsContents
}

type needsContents struct{ pebble.ArchiveCleaner }

// findErasures wakes the purge if one is owed.
func (s *Store) findErasures() error {
	return scanPrefix(s.db, []byte{prefixErased}, func(_, _ []byte) error {
		s.erased.Send()
		return errStop
	})
}

// runPurges takes the bytes of erased repos off the disk. A deletion alone only hides them.
func (s *Store) runPurges(ctx context.Context) {
	for rest := purgeDelay; ; {
		select {
		case <-s.erased:
		case <-ctx.Done():
			return
		}
		if clock.Sleep(ctx, rest) != nil {
			return
		}
		took, err := s.purge(ctx)
		rest = max(purgeDelay, purgeRest*took)
		if err != nil {
			s.mendAfter(err)
			s.erased.Send()
		}
	}
}

// purge rewrites the tables that hold any former copy of the erased repos, and returns how long that took.
func (s *Store) purge(ctx context.Context) (took time.Duration, err error) {
	var marks, former [][]byte
	err = s.read(func() error {
		marks, former = nil, nil
		return scanPrefix(s.db, []byte{prefixErased}, func(key, _ []byte) error {
			if len(marks) == maxPurged {
				s.erased.Send()
				return errStop
			}
			marks = append(marks, slices.Clone(key))
			return scanPrefix(s.db, append([]byte{prefixFormerSlot}, key[1:len(key)-8]...), func(key, _ []byte) error {
				former = append(former, slices.Clone(key))
				return nil
			})
		})
	})
	if err != nil || len(marks) == 0 {
		return 0, err
	}
	if err := s.awaitReaders(ctx); err != nil {
		return 0, err
	}
	start := time.Now()
	if err := s.compactSlots(ctx, former); err != nil {
		return time.Since(start), brief(err)
	}
	b := s.NewBatch()
	for _, key := range append(former, marks...) {
		b.delete(key)
	}
	return time.Since(start), s.write(b.flush)
}

// awaitReaders waits for the snapshots that are open now, as a compaction keeps what they can see.
func (s *Store) awaitReaders(ctx context.Context) error {
	b := s.db.NewBatch()
	_ = b.Delete([]byte{0}, nil)
	if err := s.write(func() error { return s.commit(b, pebble.NoSync) }); err != nil {
		return err
	}
	defer b.Close()
	for {
		if open := s.db.Metrics().Snapshots; open.Count == 0 || open.EarliestSeqNum > b.SeqNum() {
			return nil
		}
		if err := clock.Sleep(ctx, purgeDelay/4); err != nil {
			return err
		}
	}
}

func (s *Store) compactSlots(ctx context.Context, former [][]byte) error {
	var spans []pebble.KeyRange
	for _, key := range former {
		if slot := lastNumber(key); slot != 0 {
			spans = append(spans, pebble.KeyRange{Start: recordKey(nil, slot, nil), End: recordKey(nil, slot+1, nil)})
		}
	}
	// What a mending has cut from a table stays in its file until the rest is rewritten. No key has this form.
	levels, err := s.db.SSTables()
	for _, t := range slices.Concat(levels...) {
		if t.Virtual {
			key := append(slices.Clone(t.Smallest.UserKey), make([]byte, 16)...)
			spans = append(spans, through(key, key))
		}
	}
	// The first deletion may have come to rest beside the records. A new one makes Pebble rewrite their tables.
	b := s.NewBatch()
	for _, span := range spans {
		_ = b.pebble().DeleteRange(span.Start, span.End, nil)
	}
	err = errors.Join(err, s.write(b.flush))
	for i := 0; i < len(spans) && err == nil; i++ {
		err = s.compact(ctx, spans[i])
	}
	return err
}
