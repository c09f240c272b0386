package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"
)

// A decision is what the operator has said about a repo. Nothing on the network could bring
// it back, so it is kept twice: in the head, and before that as a line of decisionsFile.
//
//	"did" "status" added checksum
//
// The database holds the length of the file that its heads reflect.
type decision struct {
	status string
	added  bool
}

func decisionOf(h *Head) decision { return decision{h.OperatorStatus, h.Added} }

func (d decision) line(did string) string {
	text := fmt.Sprintf("%q %q %t", did, d.status, d.added)
	return fmt.Sprintf("%s %08x\n", text, crc32.ChecksumIEEE([]byte(text)))
}

// parseDecisions returns the last decision about each repo, and whether every line is sound.
func parseDecisions(text string) (last map[string]decision, sound bool) {
	last, sound = map[string]decision{}, true
	for line := range strings.Lines(text) {
		var did string
		var d decision
		if _, err := fmt.Sscanf(line, "%q %q %t", &did, &d.status, &d.added); err == nil && d.line(did) == line {
			last[did] = d
		} else {
			sound = false
		}
	}
	return last, sound
}

// flushDecided writes the batch, after the lines for the decisions in it.
func (b *Batch) flushDecided(lines string) error {
	s := b.s
	if lines == "" || s.opts.ReadOnly {
		return b.flush()
	}
	s.decisionsMu.Lock()
	defer s.decisionsMu.Unlock()
	f, err := s.opts.FS.OpenReadWrite(s.path(decisionsFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return s.fail(err)
	}
	_, err = f.WriteAt([]byte(lines), s.decided)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return s.fail(err)
	}
	s.decided += int64(len(lines))
	b.set([]byte(decidedKey), binary.BigEndian.AppendUint64(nil, uint64(s.decided)))
	return b.flush()
}

func (s *Store) redoDecisions() error { return s.loadDecisions(true) }

// loadDecisions restores the heads from the file after a loss, and the file from the heads if it is damaged.
func (s *Store) loadDecisions(afterLoss bool) error {
	text, err := readFile(s.opts.FS, s.path(decisionsFile))
	absent := errors.Is(err, fs.ErrNotExist)
	if err != nil && !absent {
		return err
	}
	var known int64
	err = get(s.db, []byte(decidedKey), func(value []byte) error {
		known = int64(binary.BigEndian.Uint64(value))
		return nil
	})
	if err != nil {
		return err
	}
	last, sound := parseDecisions(text)
	s.decided = int64(len(text))
	// With a line missing, an earlier one about the same repo may be out of date.
	sound = sound && s.decided >= known
	if sound && !absent && s.decided == known && !afterLoss {
		return nil
	}
	if !sound {
		s.opts.Logger.Warn("the file of the operator's decisions is damaged, and is written again", zap.String("file", s.path(decisionsFile)))
	}
	if sound || afterLoss {
		for did, d := range last {
			if err := s.restoreDecision(did, d); err != nil {
				return err
			}
		}
	}
	return s.rewriteDecisions()
}

func (s *Store) restoreDecision(did string, d decision) error {
	old, err := readHead(s.db, did)
	if err != nil || decisionOf(&old) == d {
		return err
	}
	s.opts.Logger.Warn("restored a decision of the operator", zap.String("did", did), zap.String("status", d.status), zap.Bool("added", d.added))
	b := s.NewBatch()
	e := &edit{old: old, head: old, mends: s.mends.Load()}
	b.heads[did] = e
	h := &e.head
	h.OperatorStatus, h.Added = d.status, d.added
	h.Change++
	if h.Slot != 0 || h.Status() != "" {
		h.Unarchived, h.ArchiveDue, h.ArchivePriority = time.Now(), time.Now(), ArchiveFirst // its pack has to come or go
	}
	b.Save(h)
	if d.status == StatusRemoved {
		b.erase(h)
	}
	if err := b.write(); err != nil {
		return err
	}
	return s.freeSlots(b.loose)
}

func (s *Store) rewriteDecisions() error {
	var text strings.Builder
	for _, set := range []Set{Followed, Withdrawn} {
		err := scanPrefix(s.db, []byte{byte(set)}, func(key, _ []byte) error {
			h, err := readHead(s.db, string(key[1:]))
			if d := decisionOf(&h); d != (decision{}) && h.Followed() == (set == Followed) {
				text.WriteString(d.line(h.DID))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	s.decided = int64(text.Len())
	// The heads are durable first, for the new file no longer names the decisions that were taken back.
	if err := s.set([]byte(decidedKey), binary.BigEndian.AppendUint64(nil, uint64(s.decided)), pebble.Sync); err != nil {
		return err
	}
	return writeFile(s.opts.FS, s.dir, decisionsFile, text.String())
}
