package archive

import (
	"context"
	"errors"
	"io/fs"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// eachLost works on the heads of a set that belong to other shards, several at a time.
func (a *Archiver) eachLost(ctx context.Context, set store.Set, work func(ctx context.Context, did string) error) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallelSmall / 2)
	err := a.each(ctx, set, shard.Share{Count: 1}, func(h *store.Head) error {
		if !a.share.Owns(h.DID) {
			g.Go(func() error { return work(ctx, h.DID) })
		}
		return nil
	})
	if failure := g.Wait(); failure != nil {
		return failure
	}
	return err
}

// handOver gives the bucket the last packs, hidden and kept copies, and lists of the DIDs that the node has lost.
func (a *Archiver) handOver(ctx context.Context) error {
	l := a.state.Loss
	if l == nil || l.HandedOver || !a.shared {
		return nil
	}
	a.log.Info("writing the last packs of the repos that went to other shards")
	var all headers
	err := a.persist(ctx, opHandOver, func() (err error) {
		all, err = a.readHeaders(ctx)
		return err
	})
	if err != nil {
		return err
	}
	superseded := func(h *header) bool { return h != nil && h.Node != a.state.Node && h.AsOf.After(l.AsOf) }

	err = a.eachLost(ctx, store.Unarchived, func(ctx context.Context, did string) error {
		put := a.putLast
		if superseded(all.covering(did)) {
			put = a.putUnwritten // the new owner has the repo, and may have seen it withdrawn
		}
		failure, err := a.insist(ctx, opHandOver, func() error { return put(ctx, did) })
		if failure != nil && err == nil {
			a.log.Warn("cannot write a last pack; the new owner will catch up without it", zap.String("did", did), zap.Error(failure))
		}
		return err
	})
	if err != nil {
		return err
	}

	err = a.handOverHidden(ctx)
	if err != nil {
		return err
	}

	wanted := l.Share.Valid()
	for i := range all {
		wanted = wanted && (all[i].Share != l.Share || !superseded(&all[i]))
	}
	if wanted {
		err := a.persist(ctx, opHandOver, func() error {
			_, err := a.writeCheckpoint(ctx, header{Share: l.Share, AsOf: l.AsOf, Final: true}, l.Samples)
			return err
		})
		if err != nil {
			return err
		}
	}
	*l = loss{Cursor: l.Cursor, HandedOver: true}
	return a.saveState()
}

// handOverHidden gives the bucket the copies that have no pack. One that it refuses becomes a kept copy here.
func (a *Archiver) handOverHidden(ctx context.Context) error {
	err := a.handOverKept(ctx)
	if err != nil {
		return err
	}
	return a.eachLost(ctx, store.All, func(ctx context.Context, did string) error {
		failure, err := a.insist(ctx, opHandOver, func() error { return a.putHidden(ctx, did, a.hidden) })
		if failure != nil && err == nil {
			a.log.Warn("cannot hand over a hidden copy", zap.String("did", did), zap.Error(failure))
			_, err = a.keepHidden(ctx, did)
		}
		return err
	})
}

// putLast writes a lost repo's pack, unless the bucket has a newer one.
func (a *Archiver) putLast(ctx context.Context, did string) error {
	opened := time.Now()
	view, err := a.store.View(did)
	if err != nil {
		return fatal(err)
	}
	defer view.Close()
	h := &view.Head
	if h.Slot == 0 || h.Status() != "" || h.Corrupt || h.Unconfirmed || h.WasGone || !a.settings.All && !h.Followed() {
		return nil
	}

	opts := PutOptions{IfAbsent: true}
	if o, err := a.dest.Open(ctx, did); err == nil {
		defer o.Close()
		pack, err := readPack(o, func(*star.Pack) error { return nil })
		if err != nil {
			return err
		}
		if pack != nil && pack.Header().Commit.Rev >= h.Rev {
			return fatal(a.mirror.Archived(h, opened, nil))
		}
		opts = PutOptions{IfMatch: o.ETag()}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	switch _, err := a.put(ctx, view, opts); {
	case err == nil:
		return fatal(a.mirror.Archived(h, opened, nil))
	case errors.Is(err, ErrChanged), errors.As(err, new(corruptError)):
		return nil // it stays queued, so the checkpoint accounts for it
	default:
		return err
	}
}

// dropLost removes the lost repos from this machine, and never from a bucket.
func (a *Archiver) dropLost(ctx context.Context) error {
	if a.state.Loss == nil {
		return nil
	}
	var held atomic.Int64
	err := a.eachLost(ctx, store.All, func(ctx context.Context, did string) error {
		if err := a.persist(ctx, opHandOver, func() error { return a.local.remove(ctx, FileName(did)) }); err != nil {
			return err
		}
		if !a.shared {
			safe, err := a.keepHidden(ctx, did)
			if !safe || err != nil {
				held.Add(1)
				return err
			}
		}
		return fatal(a.mirror.Forget(did))
	})
	if err != nil {
		return err
	}
	if held.Load() > 0 {
		a.log.Warn("hidden copies of other shards' repos stay in the store until the next start", zap.Int64("repos", held.Load()))
		return nil
	}
	a.log.Info("dropped the repos of other shards")
	a.state.Loss = nil
	return a.saveState()
}
