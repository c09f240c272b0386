package mirror

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// refusalTicks is a week. A host may mend its export without a new commit.
const refusalTicks = 7 * 24 * 3600

// An offer is all that decides, as far as a host says, whether its export is valid.
type offer struct {
	host   string
	key    commit.Key
	claims claims
}

// A refusal is an offer that is not worth downloading again for now. Refusals
// are not stored, so a restart, which a raised cap takes, ends them all.
type refusal struct {
	offer
	until time.Time
}

// lasting reports whether another download would be refused too. Size does not pass.
// Any other fault may, so it lasts only once the retries are hours apart.
func lasting(cause error, attempts int) bool {
	return errors.Is(cause, star.ErrTooLarge) || attempts >= maxDoublings
}

// downloadOwn downloads the repo from its own host, unless that offers what was refused before.
func (j *job) downloadOwn(ctx context.Context, theirs *claims) error {
	offered := offer{host: j.head.Host, key: j.head.Key}
	if theirs != nil {
		offered.claims = *theirs
	} else if j.head.Invalid != "" {
		said, err := j.askHost(ctx)
		if final(err) {
			return err
		} else if err == nil { // otherwise the download finds out what is wrong
			offered.claims = said
		}
	} else if j.head.Slot == 0 {
		if err := j.checkActive(ctx); err != nil {
			return err
		}
	}
	w := j.workerOf(j.did)
	w.mu.Lock()
	last, _ := w.refusals.Get(j.did)
	w.mu.Unlock()
	if j.head.Invalid != "" && last.offer == offered && time.Now().Before(last.until) {
		return fmt.Errorf("the host's repo has not changed since it was refused: %s", j.head.Invalid)
	}

	err := j.download(ctx, j.head.Host, theirs)
	var invalid invalidError
	if !errors.As(err, &invalid) {
		return err
	}
	return errors.Join(err, j.change(func(w *worker, h *store.Head) error {
		resyncOwed := j.run.again&needDownload != 0
		if offered.claims != (claims{}) && !resyncOwed && lasting(invalid, h.Job.Attempts) {
			w.refusals.Add(j.did, refusal{offered, time.Now().Add(j.ticks(refusalTicks))})
		}
		h.Invalid = shorten(invalid.Error())
		w.batch.Save(h)
		return w.diverged(h, Invalid, "the download is invalid: "+h.Invalid, invalid.state)
	}))
}
