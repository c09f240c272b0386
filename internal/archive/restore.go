package archive

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/store"
)

const (
	// An old owner gets awaitTicks for the packs that its checkpoint has as unwritten.
	awaitTicks = 30
	maxAwaited = 100_000
)

// A restorer loads the gained DIDs: first the lists, then the packs, which so are no older than the lists.
type restorer struct {
	*Archiver
	// mu guards gain while packs are loaded.
	mu   sync.Mutex
	gain *gain
	// sources are the checkpoints that count for some gained DID.
	sources headers
	awaited []string
}

// restore starts over after a crash, and then skips the repos that it has.
func (a *Archiver) restore(ctx context.Context) error {
	if a.state.Gain == nil {
		return nil
	}
	r := &restorer{Archiver: a, gain: a.state.Gain}
	if a.shared {
		a.log.Info("loading repos from the bucket; the backfill waits meanwhile", zap.Stringer("shard", a.share))
		for _, step := range []func(context.Context) error{r.inheritLists, r.loadPacks, r.loadAwaited} {
			if err := a.persist(ctx, opRestore, func() error { return step(ctx) }); err != nil {
				return err
			}
		}
		// Loading can take hours, in which the old owner may have withdrawn an account.
		for _, step := range []func(context.Context) error{a.followOldOwners, a.collect} {
			if err := a.persist(ctx, opRestore, func() error { return step(ctx) }); err != nil {
				return err
			}
		}
	}
	return r.finish(ctx)
}

func (r *restorer) gained(did string) bool { return r.share.Owns(did) && !r.gain.Kept.has(did) }

// chooseSources drops each checkpoint whose gained DIDs are all covered by later
// ones. Rewinding to it would be sound too, but it may be from an N of long ago.
func chooseSources(all headers, share shard.Share, k retained) (sources headers) {
	var newer []shard.Share
	for _, h := range all {
		if k.missesAny([]shard.Share{share, h.Share}, newer) {
			sources = append(sources, h)
		}
		newer = append(newer, h.Share)
	}
	return sources
}

func (r *restorer) inheritLists(ctx context.Context) error {
	all, err := r.readHeaders(ctx)
	if err != nil {
		return err
	}
	r.sources, r.awaited = chooseSources(all, r.share, r.gain.Kept), nil
	// Lists that an earlier attempt took over are followed from that version on.
	watches := slices.DeleteFunc(slices.Clone(r.state.Watch), func(w watch) bool { return !slices.Equal(w.Kept, r.gain.Kept) })
	for _, source := range r.sources {
		r.gain.lower(source.Cursor)
		w := watch{Kept: r.gain.Kept, Operator: map[string]string{}, Settled: time.Now()}
		another := source.Share != r.share && source.Node != r.state.Node
		w.Last, err = r.readCheckpoint(ctx, source.Share, func(e entry) error {
			if !r.gained(e.DID) {
				return nil
			}
			if e.OperatorStatus != "" {
				w.Operator[e.DID] = e.OperatorStatus
			}
			if counts := r.sources.covering(e.DID); counts == nil || counts.Share != source.Share {
				return nil
			}
			if e.Unwritten && another && !source.Final && len(r.awaited) < maxAwaited {
				r.awaited = append(r.awaited, e.DID)
			}
			return fatal(r.mirror.Inherit(e.Account))
		})
		switch known := slices.ContainsFunc(watches, func(old watch) bool { return old.Last.Share == source.Share }); {
		case errors.Is(err, errBadCheckpoint):
			r.log.Error("a checkpoint's lists are incomplete, the operator's among them", zap.Error(err))
			r.gain.lower(store.Cursor{})
		case err != nil:
			return err
		case another && !known && !w.Last.Final:
			watches = append(watches, w)
		}
	}
	r.state.Watch = watches
	return r.saveState()
}

func (r *restorer) loadPacks(ctx context.Context) error {
	g, loading := errgroup.WithContext(ctx)
	g.SetLimit(max(r.settings.DownloadWorkers, 1) * 2)
	err := r.dest.List(loading, func(did string, _ time.Time) error {
		if r.gained(did) {
			g.Go(func() error {
				_, err := r.load(loading, did)
				return err
			})
		}
		return loading.Err()
	})
	if failure := g.Wait(); failure != nil {
		return failure
	}
	return err
}

// loadAwaited gives the old owners a moment to write what would otherwise be downloaded.
func (r *restorer) loadAwaited(ctx context.Context) error {
	for deadline := time.Now().Add(r.ticks(awaitTicks)); len(r.awaited) > 0 && time.Now().Before(deadline); {
		var missing []string
		for _, did := range r.awaited {
			found, err := r.load(ctx, did)
			if err != nil || time.Now().After(deadline) {
				return err
			}
			if !found {
				missing = append(missing, did)
			}
		}
		if r.awaited = missing; len(missing) > 0 {
			if err := sleep(ctx, r.tick); err != nil {
				return err
			}
		}
	}
	return nil
}

// load returns false if the repo needs a pack and has none. Its errors are the store's and the context's.
func (r *restorer) load(ctx context.Context, did string) (found bool, err error) {
	h, err := r.store.Head(did)
	switch status := h.Status(); {
	case err != nil:
		return false, fatal(err)
	case status == store.StatusRemoved || status != "" && h.Slot != 0:
		return true, fatal(r.mirror.MarkUnarchived(did))
	case h.Gone() && !r.settings.All && !h.Followed():
		return true, fatal(r.mirror.MarkUnarchived(did))
	case h.Slot != 0 || !r.settings.All && !h.Followed():
		return true, nil
	}
	if err := r.checkCovered(did); err != nil {
		return false, err
	}
	var bad error
	failure, err := r.insist(ctx, opRestore, func() error {
		body, signer, err := r.dest.Fetch(ctx, did)
		if found = !errors.Is(err, fs.ErrNotExist); !found {
			return nil
		} else if err != nil {
			return err
		}
		defer body.Close()
		source := &watchedReader{Reader: body}
		switch stored, err := r.mirror.Restore(ctx, did, signer, source); {
		case stored && err == nil:
			r.metrics.restored.Inc()
		case ctx.Err() != nil:
			return ctx.Err()
		case !errors.Is(err, mirror.ErrBadPack):
			return fatal(err)
		case source.err != nil:
			return source.err
		default:
			bad = err
		}
		return nil
	})
	if bad = errors.Join(bad, failure); err != nil || bad == nil {
		return found, err
	}
	r.metrics.rejected.Inc()
	r.log.Warn("skipping a pack; its repo will be downloaded", zap.String("did", did), zap.Error(bad))
	return true, fatal(errors.Join(r.mirror.Inherit(mirror.Account{DID: did, Behind: true}), r.mirror.MarkUnarchived(did)))
}

// checkCovered gives up the replay before a pack is loaded that no checkpoint speaks for.
func (r *restorer) checkCovered(did string) error {
	if r.sources.covering(did) != nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.gain.Rewind != nil && r.gain.Rewind.Relay == "" {
		return nil
	}
	r.gain.lower(store.Cursor{})
	return r.saveState()
}

func (r *restorer) finish(ctx context.Context) error {
	var from store.Cursor
	if r.gain.Rewind != nil && r.shared {
		from = *r.gain.Rewind
	}
	// The loaded packs have reached no later place than the rewind.
	if from.Relay == "" {
		r.samples = nil
	} else {
		now, err := r.store.Cursor()
		if err != nil {
			return fatal(err)
		}
		if now.Relay == "" {
			now.Relay, now.Seq, now.Tip = from.Relay, from.Seq, from.Tip
		}
		r.samples = r.withSample(r.samples, sample{time.Now(), now})
		for i := range r.samples {
			r.samples[i].Cursor = lowest(r.samples[i].Cursor, from)
		}
	}
	if err := samplesNote.Save(r.store, r.samples); err != nil {
		return fatal(err)
	}
	if err := r.mirror.FinishRestore(ctx, from); err != nil {
		return err
	}
	// An empty node reconciles by itself. The gained DIDs that have no pack are found the same way.
	if len(r.gain.Kept) > 0 {
		if err := r.mirror.Reconcile(); err != nil {
			return fatal(err)
		}
	}
	r.state.Gain = nil
	r.metrics.restoring.Set(0)
	all, _ := r.store.Totals()
	r.log.Info("finished loading from the bucket", zap.Int64("repos", all.Copies), zap.Int64("replayFrom", from.Seq))
	return r.saveState()
}
