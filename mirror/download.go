package mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/store"
)

var (
	errDiskLow   = errors.New("downloads are paused, because free disk space is below the floor")
	errOvertaken = errors.New("the repo changed during its download")
	errSame      = errors.New("we have this commit")
)

// fetch downloads the repo while its events wait. theirs is what the host
// claims, if it was asked. seeded says that the copy came from another mirror,
// so that the host is still to be asked.
func (j *job) fetch(ctx context.Context, theirs *claims) (seeded bool, err error) {
	if j.cfg.DiskLow() {
		return false, errDiskLow
	}
	// A job can wait days in its host's lane, and the key may have been rotated away since.
	if time.Since(j.head.Resolved) > j.ticks(24*3600) {
		if err := j.confirmHost(ctx, j.head.Host); err != nil {
			return false, err
		}
	}
	err = j.change(func(w *worker, h *store.Head) error {
		err := j.absorb(w, h)
		w.hold(j.did, waitDownload)
		return err
	})
	if err != nil {
		return false, err
	}
	if j.cfg.Source != "" && j.head.Slot == 0 && theirs == nil {
		err := j.download(ctx, j.cfg.Source, nil)
		if err == nil {
			j.need |= needRepair | catchUp
			return true, nil
		}
		if errors.As(err, new(storeError)) {
			return false, err
		}
		j.log.Debug("the source mirror cannot supply a repo", zap.String("did", j.did), zap.Error(err))
	}

	return false, j.downloadOwn(ctx, theirs)
}

// download loads the repo from its host or the source mirror, and installs it.
func (j *job) download(ctx context.Context, from string, theirs *claims) (err error) {
	before, own := j.head, from == j.head.Host
	body, err := j.cfg.Hosts.GetRepo(ctx, from, j.did)
	if err != nil {
		return err
	}
	defer body.Close()
	c, err := j.load(ctx, body, func(c *commit.Commit) (commit.Key, error) { return j.accept(ctx, c, &before, from) })
	if errors.Is(err, errSame) {
		return j.settle(before.Commit, before.Rev, theirs, func(w *worker, h *store.Head) error {
			w.confirmCopy(h)
			return w.repaired(h, changes{})
		})
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	j.counts.downloads.Add(1)
	if !own {
		return j.replace(ctx, &before, c, func(_ *worker, h *store.Head) error {
			h.Unconfirmed = true
			return nil
		})
	}
	if err := j.replace(ctx, &before, c, (*worker).confirmActive); err != nil {
		return err
	}
	return j.settle(c.commit.Block, c.commit.Rev, theirs, nil)
}

// accept decides, from its commit, whether an export is worth loading.
func (j *job) accept(ctx context.Context, c *commit.Commit, before *store.Head, from string) (key commit.Key, err error) {
	if err := checkCommit(c, j.did, time.Now()); err != nil {
		return key, invalidError{err, stateOf(c)}
	}
	if bytes.Equal(c.Block, before.Commit) && !before.Corrupt && j.need&needDownload == 0 {
		return key, errSame
	}
	// An #identity may have come while the host was answering.
	if j.head, err = j.store.Head(j.did); err != nil {
		return key, storeError{err}
	}
	backwards := c.Rev <= before.Rev && !bytes.Equal(c.Block, before.Commit)
	if backwards || j.head.KeyStale || c.Verify(j.head.Key) != nil {
		if err := j.confirmHost(ctx, before.Host); err != nil {
			return key, err
		}
	}
	if backwards {
		theirs, err := j.askHost(ctx)
		if err != nil && !errors.Is(err, ErrUnsupported) {
			return key, err
		}
		if !theirs.vouchFor(c.CID(), c.Rev, before) {
			return key, fmt.Errorf("%s sent a stale export, at the rev %s", from, c.Rev)
		}
	}
	return j.head.Key, nil
}

// replace points the head at the copy, and logs what that changed.
func (j *job) replace(ctx context.Context, before *store.Head, c *copyOf, also func(*worker, *store.Head) error) error {
	var changed changes
	if before.Slot != 0 {
		var err error
		if changed, err = j.compare(j.did, c.records.Source()); err != nil && !store.IsDamage(err) {
			return storeError{err}
		}
	}
	kept, err := j.keepBeforeDownload(ctx, before, &c.commit, changed)
	if err != nil {
		return err
	}
	installed := false
	err = j.change(func(w *worker, h *store.Head) error {
		if h.Slot != before.Slot || !bytes.Equal(h.Commit, before.Commit) || erased(h) || !w.wants(h) {
			return nil
		}
		if kind, detail := classify(h, &c.commit, j.need); kind != "" {
			if err := w.diverged(h, kind, detail, stateOf(&c.commit)); err != nil {
				return err
			}
		}
		installed = true
		peak := w.peak(h)
		if err := w.install(h, c); err != nil {
			return err
		}
		notePeak(h, peak, kept)
		return errors.Join(w.repaired(h, changed), also(w, h))
	})
	if err == nil && !installed {
		return errOvertaken
	}
	return err
}

// classify names the divergence that a download reveals, if it is not yet logged.
func classify(h *store.Head, c *commit.Commit, need needs) (kind, detail string) {
	switch {
	case h.Slot == 0 || h.WasGone || need&catchUp != 0:
	case c.Rev < h.Rev:
		return Rollback, "the host serves a signed commit that is older than ours"
	case c.Rev == h.Rev && c.Data != h.Root:
		return Fork, "the host has our rev with another root"
	case c.Rev > h.Rev && len(h.Open) == 0 && need&needDownload == 0:
		return Stale, "the host has a newer rev that no event brought"
	}
	return "", ""
}

// settle checks that an export was not older than what the host or the stream
// had announced. If so it runs done, which may be nil.
func (j *job) settle(block []byte, rev string, theirs *claims, done func(*worker, *store.Head) error) error {
	if theirs != nil && !theirs.latest.cid.IsZero() && rev < theirs.latest.rev && mst.Sum(block) != theirs.latest.cid {
		return fmt.Errorf("the host announced the rev %s, and exported %s", theirs.latest.rev, rev)
	}
	return j.change(func(w *worker, h *store.Head) error {
		if theirs == nil && rev < h.Job.Rev {
			j.run.again |= needLook | needRepair | catchUp
		}
		if theirs != nil {
			h.Disproved = theirs.differing(h).digest()
		}
		h.Job.Rev, h.Job.Behind = "", time.Time{}
		w.batch.Save(h)
		if done == nil {
			return nil
		}
		return done(w, h)
	})
}
