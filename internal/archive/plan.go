package archive

import (
	"context"
	"crypto/rand"
	"path/filepath"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/store"
)

// A state is what the last run was set to, and the work that a change of settings has left.
type state struct {
	// Node tells this store's checkpoints from those of another that had the share.
	Node        string      `json:"node"`
	Destination string      `json:"destination"` // "" while archives are off
	Share       shard.Share `json:"share"`

	// Marking says that the repos after MarkedTo are still to be queued for a new destination.
	Marking  bool   `json:"marking,omitempty"`
	MarkedTo string `json:"markedTo,omitempty"`

	Loss  *loss   `json:"loss,omitempty"`
	Gain  *gain   `json:"gain,omitempty"`
	Watch []watch `json:"watch,omitempty"`
}

const stateNote = store.Note[state]("archive")

// A loss says that the store has repos of other shards.
type loss struct {
	// Cursor is where they stopped following the stream.
	Cursor store.Cursor `json:"cursor"`
	// HandedOver says that the bucket has their packs and lists.
	HandedOver bool `json:"handedOver"`
	// Share is what the node held in full until AsOf, if anything. It gets a last checkpoint.
	Share   shard.Share `json:"share"`
	AsOf    time.Time   `json:"asOf"`
	Samples []sample    `json:"samples"`
}

// A gain says that the share has DIDs to load from the bucket.
type gain struct {
	Kept retained `json:"kept"`
	// Rewind is the cursor that every copy loaded so far has reached, or nil before the first checkpoint.
	Rewind *store.Cursor `json:"rewind"`
}

// retained is the DIDs that the node had all along: those in each of the shares, or none if there is no share.
type retained []shard.Share

func (k retained) has(did string) bool {
	return len(k) > 0 && !slices.ContainsFunc(k, func(s shard.Share) bool { return !s.Owns(did) })
}

// missesAny reports whether a DID that is not retained can be in all of in and none of out.
func (k retained) missesAny(in, out []shard.Share) bool {
	if len(k) == 0 {
		return shard.Any(in, out)
	}
	return slices.ContainsFunc(k, func(s shard.Share) bool { return shard.Any(in, append(slices.Clip(out), s)) })
}

// lower moves the rewind back to c. Cursors of two relays make a zero one, which asks for a reconciliation.
func (g *gain) lower(c store.Cursor) {
	if g.Rewind != nil {
		c = lowest(*g.Rewind, c)
	}
	g.Rewind = &c
}

func lowest(a, b store.Cursor) store.Cursor {
	if a.Relay != b.Relay {
		return store.Cursor{}
	}
	if a.Seq = min(a.Seq, b.Seq); b.Tip.Before(a.Tip) {
		a.Tip = b.Tip
	}
	return a
}

func (a *Archiver) saveState() error { return fatal(stateNote.Save(a.store, a.state)) }

func (a *Archiver) destinationName() (string, error) {
	switch s := a.settings; {
	case a.interval == 0:
		return "", nil
	case a.shared:
		return s.S3Endpoint + " s3://" + s.ArchiveURL.Bucket + "/" + s.ArchiveURL.Prefix, nil
	}
	return filepath.Abs(a.local.root)
}

// plan compares the settings with those of the last run, and saves what is to be done.
func (a *Archiver) plan() (err error) {
	if a.state, err = stateNote.Load(a.store); err != nil {
		return err
	}
	if a.samples, err = samplesNote.Load(a.store); err != nil {
		return err
	}
	destination, err := a.destinationName()
	if err != nil {
		return err
	}
	s := &a.state
	all, _ := a.store.Totals()
	moved, resized := s.Destination != destination, s.Node != "" && s.Share != a.share
	if s.Node == "" {
		s.Node = rand.Text()
		if all.Copies > 0 && a.share.Count > 1 {
			s.Loss = &loss{}
		}
	}
	if moved || !a.shared && destination != "" && !a.local.exists() {
		s.Destination, s.Marking, s.MarkedTo, s.Watch = destination, destination != "" && all.Copies > 0, "", nil
	}
	if resized {
		if err := a.planResize(); err != nil {
			return err
		}
	}
	if s.Share = a.share; a.shared && moved && all.Copies == 0 {
		s.Gain = &gain{}
	}
	if s.Gain != nil {
		a.metrics.restoring.Set(1)
		if err := a.mirror.BeginRestore(); err != nil {
			return err
		}
	}
	if err := a.saveState(); err != nil {
		return err
	}
	return a.store.Sync()
}

func (a *Archiver) planResize() error {
	s := &a.state
	cursor, err := a.store.Cursor()
	if err != nil {
		return err
	}
	before, after := []shard.Share{s.Share}, []shard.Share{a.share}
	gains, loses, whole := shard.Any(after, before), shard.Any(before, after), s.Gain == nil
	a.log.Info("the shard has changed", zap.Stringer("from", s.Share), zap.Stringer("to", a.share),
		zap.Bool("gains", gains), zap.Bool("loses", loses))

	switch {
	case !whole && len(s.Gain.Kept) > 0:
		s.Gain.Kept = append(s.Gain.Kept, s.Share)
	case whole && gains && a.shared:
		s.Gain = &gain{Kept: before}
		if a.mirror.Stats().Restoring {
			s.Gain.lower(cursor) // the copies of the last restore stop following the stream too
		}
	}
	if s.Gain != nil {
		if err := a.mirror.BeginRestore(); err != nil {
			return err
		}
	}
	if gains && s.Loss != nil {
		err = a.readmit()
	}
	if gains && !a.shared && err == nil {
		err = a.mirror.Reconcile()
	}
	if !loses {
		return err
	}

	if s.Loss == nil {
		s.Loss = &loss{Cursor: cursor, HandedOver: true}
	}
	if s.Loss.HandedOver {
		*s.Loss = loss{Cursor: s.Loss.Cursor}
		if whole {
			s.Loss.Share, s.Loss.AsOf = s.Share, cursor.Tip
			if len(a.samples) > 0 {
				s.Loss.AsOf = later(cursor.Tip, a.samples[len(a.samples)-1].At)
			}
			s.Loss.Samples = a.withSample(slices.Clone(a.samples), sample{time.Now(), cursor})
		}
	}
	return err
}

// readmit puts in doubt the repos that come back before they were dropped, as their events went unheard.
func (a *Archiver) readmit() error {
	s := &a.state
	return a.store.Each(store.All, func(h store.Head) error {
		if !a.share.Owns(h.DID) || s.Share.Owns(h.DID) {
			return nil
		}
		if s.Gain != nil {
			s.Gain.lower(s.Loss.Cursor)
		}
		return a.mirror.Inherit(mirror.Account{DID: h.DID, Behind: true, Unconfirmed: s.Gain == nil})
	})
}

// markAll queues every repo for a new destination, from where the last run stopped.
func (a *Archiver) markAll(ctx context.Context) error {
	if a.state.Marking {
		a.log.Info("the archive destination is new, so every repo will be written to it")
	}
	for a.state.Marking && ctx.Err() == nil {
		heads, next, err := a.store.Heads(store.All, a.state.MarkedTo, 512)
		for i := 0; i < len(heads) && err == nil; i++ {
			if heads[i].Slot != 0 || heads[i].Status() != "" {
				err = a.mirror.MarkUnarchived(heads[i].DID)
			}
		}
		if err != nil {
			return fatal(err)
		}
		a.state.Marking, a.state.MarkedTo = next != "", next
		if err := a.saveState(); err != nil {
			return err
		}
	}
	return ctx.Err()
}
