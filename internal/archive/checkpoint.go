package archive

import (
	"context"
	"io"
	"slices"
	"time"

	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/store"
)

// A sample says that every event up to Cursor had been applied by At. So a repo
// that first differed from its pack after At has a pack that has reached Cursor.
type sample struct {
	At     time.Time    `json:"at"`
	Cursor store.Cursor `json:"cursor"`
}

const (
	samplesNote = store.Note[[]sample]("archive-samples")
	maxSamples  = 256
)

// withSample adds a sample, and drops those that no node could replay from.
func (a *Archiver) withSample(samples []sample, s sample) []sample {
	samples = slices.DeleteFunc(samples, func(old sample) bool {
		window := a.settings.ReplayWindow
		return old.Cursor.Relay != s.Cursor.Relay || window > 0 && s.At.Sub(old.At) > window/2 ||
			old.Cursor.Epoch != s.Cursor.Epoch
	})
	if len(samples) >= maxSamples {
		samples = slices.Delete(samples, 1, 2)
	}
	return append(samples, s)
}

// takeSample returns false if the mirror has no place in the stream that its packs can be measured by.
func (a *Archiver) takeSample() (bool, error) {
	if a.mirror.Restoring() {
		return false, nil
	}
	cursor, err := a.store.Cursor()
	if err != nil || cursor.Relay == "" {
		return false, fatal(err)
	}
	a.samples = a.withSample(a.samples, sample{time.Now(), cursor})
	return true, fatal(samplesNote.Save(a.store, a.samples))
}

// keepCheckpoints writes one each interval, and follows those of the nodes that had our DIDs.
func (a *Archiver) keepCheckpoints(ctx context.Context) error {
	var sampled, watched, due, earliest time.Time
	for failures := 0; ; {
		now := time.Now()
		var err error
		switch {
		case now.After(earliest) && (now.After(due) || a.listsChanged.Load()):
			var written bool
			a.listsChanged.Store(false)
			written, err = a.checkpoint(ctx)
			switch {
			case ctx.Err() != nil || isFatal(err):
			case err != nil:
				a.report(opCheckpoint, err)
				due, earliest, failures = now, time.Now().Add(max(a.backoff(failures), a.checkpointTook)), failures+1
			case written:
				a.report(opCheckpoint, nil)
				// The lists of a whole network take minutes, so leave the disk to others most of the time.
				due, earliest, failures = now.Add(a.interval), time.Now().Add(max(a.tick, 4*a.checkpointTook)), 0
				sampled, a.collectDue = now, true
			default:
				due = now
			}
		case now.Sub(sampled) >= a.interval/4:
			sampled = now
			_, err = a.takeSample()
		}
		if !isFatal(err) && now.Sub(watched) >= min(a.interval, a.ticks(30)) {
			watched, err = now, a.followOldOwners(ctx)
		}
		if err == nil && a.collectDue {
			a.collectDue, err = false, a.collect(ctx)
			if !isFatal(err) && ctx.Err() == nil {
				a.report(opHandOver, err)
			}
		}
		if isFatal(err) {
			return err
		}
		if err := sleep(ctx, a.tick/2); err != nil {
			return err
		}
	}
}

// checkpoint writes that of the node's share, unless it is too early for one.
func (a *Archiver) checkpoint(ctx context.Context) (written bool, err error) {
	if ok, err := a.takeSample(); !ok || err != nil {
		return false, err
	}
	start := time.Now()
	used, err := a.writeCheckpoint(ctx, header{Share: a.share, AsOf: a.samples[len(a.samples)-1].At}, a.samples)
	if err != nil {
		return false, err
	}
	a.samples, a.checkpointTook = a.samples[used:], time.Since(start)
	a.metrics.checkpointed.SetToCurrentTime()
	return true, nil
}

// writeCheckpoint completes the header with the cursor of a sample, whose index it returns.
func (a *Archiver) writeCheckpoint(ctx context.Context, h header, samples []sample) (used int, err error) {
	oldest := time.Now()
	err = a.each(ctx, store.Unarchived, h.Share, func(head *store.Head) error {
		if head.Slot != 0 && head.Status() == "" && !head.Corrupt && !head.Unconfirmed && head.Unarchived.Before(oldest) {
			oldest = head.Unarchived
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	for used+1 < len(samples) && samples[used+1].At.Before(oldest) {
		used++
	}
	h.Node, h.Written = a.state.Node, time.Now()
	// Copies in doubt may be of accounts whose withdrawal came before the cursor.
	if h.Final || !a.mirror.Stats().Restoring {
		h.Cursor = samples[used].Cursor
	}
	// A repo moves through the sets in this order, so the scan cannot miss one that moves.
	sets := []store.Set{store.Parked, store.Queued, store.Unarchived, store.Withdrawn, store.Followed}
	if h.Final {
		sets = []store.Set{store.All} // the mirror drops the jobs of repos that it no longer owns
	}
	return used, a.dest.PutCheckpoint(ctx, h.Share, func(w io.Writer) error {
		return encodeCheckpoint(w, h, func(add func(entry) error) error {
			for _, set := range sets {
				err := a.each(ctx, set, h.Share, func(head *store.Head) error {
					if e := entryOf(head, samples[used].At); e != (entry{Account: mirror.Account{DID: head.DID}}) {
						return add(e)
					}
					return nil
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
	})
}

// entryOf says what a node that starts from the packs, and replays from a sample, would not know.
func entryOf(h *store.Head, sampled time.Time) entry {
	e := entry{Account: mirror.Account{
		DID: h.DID, RelayStatus: h.RelayStatus, HostStatus: h.HostStatus, OperatorStatus: h.OperatorStatus,
		Added: h.Added, Unconfirmed: h.Unconfirmed, GoneSince: h.GoneSince,
	}}
	e.Behind = h.Job.Need != 0 || h.Parked || h.Corrupt || len(h.Open) > 0 || h.Slot == 0 && h.Status() == ""
	if !h.Unarchived.IsZero() && h.Slot != 0 && h.Status() == "" {
		// It was queued out of turn, or by a download, which also confirms the status. No event will bring that.
		e.Unwritten = !h.ArchiveDue.After(h.Unarchived) || !h.Confirmed.Before(h.Unarchived)
		e.Behind = e.Behind || e.Unwritten || !h.Unarchived.After(sampled)
	}
	return e
}

// each visits the heads of a set that are in a share.
func (a *Archiver) each(ctx context.Context, set store.Set, share shard.Share, visit func(*store.Head) error) error {
	var stopped error
	err := a.store.Each(set, func(h store.Head) error {
		if stopped = ctx.Err(); stopped == nil && share.Owns(h.DID) {
			stopped = visit(&h)
		}
		return stopped
	})
	if stopped != nil {
		return stopped
	}
	return fatal(err)
}
