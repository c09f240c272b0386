package mirror

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/store"
)

// forgetAttempts is how often a DID from the stream may fail to exist before its head is dropped.
const forgetAttempts = 10

// attemptsFor returns how often a job may fail in this way. The last wait of the usual 20 ends after 27 hours.
func attemptsFor(failure error) int {
	switch {
	case errors.Is(failure, ErrUnsupported):
		return patientAttempts + 1
	case errors.Is(failure, ErrUnknownDID):
		return forgetAttempts + 1
	}
	return 20
}

// A report says how one run of a job went.
type report struct {
	err   error
	left  needs // what the run did not get done
	again bool  // more was asked for meanwhile
	took  time.Duration
}

// A fate is what becomes of a job after a run.
type fate uint8

const (
	fateDone      fate = iota
	fateMoved          // it goes on in the lane of the server to ask next
	fatePostponed      // it goes on in its lane, and nothing failed
	fateFailed         // it starts over with a look-up
	fateGivenUp        // it rests until an event, a reconciliation or the operator asks again
	fateForgotten      // the repo's head goes with it
)

// judgeRun returns a job's fate, and the job as it goes on, apart from its queue.
func judgeRun(h *store.Head, run report, tick time.Duration, now time.Time) (fate, store.Job) {
	next := h.Job
	next.Need = uint64(run.left)
	var busy *BusyError
	var wait notYet
	switch {
	case run.err == nil || errors.Is(run.err, ErrTombstoned):
		if run.again {
			return fateDone, store.Job{Rev: next.Rev, Commit: next.Commit} // the hints may be meant for the next job
		}
		return fateDone, store.Job{}
	case errors.Is(run.err, errMigrated):
		// A DID document can name another host each time it is read.
		next.Due = now.Add(backoff(tick, next.Attempts))
		next.Attempts++
		return fateMoved, next
	case errors.Is(run.err, errMoved):
		return fateMoved, next
	case errors.As(run.err, &wait):
		next.Due = wait.until
		return fatePostponed, next
	case errors.As(run.err, &busy):
		next.Due, next.Error = later(busy.Until, now.Add(tick/10)), shorten(run.err.Error())
		return fatePostponed, next
	case errors.Is(run.err, errDiskLow):
		next.Due, next.Error = now.Add(5*tick), run.err.Error()
		return fatePostponed, next
	case errors.Is(run.err, ErrUnknownDID) && forgettable(h):
		return fateForgotten, store.Job{}
	}
	next.Attempts++
	next.Need |= uint64(needIdentity)
	next.Error = shorten(run.err.Error())
	if next.Attempts >= attemptsFor(run.err) {
		return fateGivenUp, store.Job{GivenUp: next.Need, Attempts: next.Attempts, Error: next.Error, Rev: next.Rev, Commit: next.Commit}
	}
	// A costly failure rests for longer, so that one repo cannot keep a download going.
	rest := min(run.took*time.Duration(next.Attempts), backoff(tick, maxDoublings))
	next.Due = now.Add(max(backoff(tick, next.Attempts), rest))
	return fateFailed, next
}

// forgettable reports whether the head of a DID that does not resolve may go. Anyone can
// list or announce such DIDs. One from the stream may only be newer than the directory.
func forgettable(h *store.Head) bool {
	return h.Slot == 0 && !h.Followed() && h.Status() == "" && (h.Repeats == 0 || h.Job.Attempts >= forgetAttempts)
}

// finish stores what is left of the job, and when to go on with it.
func (j *job) finish(w *worker, h *store.Head, result error, took time.Duration) error {
	delete(w.running, j.did)
	now := time.Now()
	fate, next := judgeRun(h, report{result, j.need, j.run.again != 0, took}, w.cfg.Tick, now)
	switch fate {
	case fateForgotten:
		w.dropParked(h)
		return w.batch.Forget(h)
	case fateMoved:
		next.Queue.Lane = w.hostLane(w.serverFor(h, j.need))
	case fateFailed:
		next.Queue.Lane = w.identityLane(j.did)
		j.noteFailure(h, "cannot update a repo", result, zap.Time("retry", next.Due))
	case fateGivenUp:
		w.dropParked(h)
		j.noteFailure(h, "gave up on a repo until its next event or reconciliation", result, zap.Int("attempts", next.Attempts))
	}
	if p := w.parked[j.did]; p != nil && p.waits == waitKey && next.Due.Sub(now) > w.ticks(maxKeyWaitTicks) {
		w.dropParked(h)
		next.Need |= uint64(needLook | needRepair)
	}
	if next.Need != 0 {
		next.Queue.Urgent = j.run.urgent
	}
	h.Job = next
	if j.run.again != 0 {
		w.request(h, j.run.again, j.run.urgent)
	}
	if h.Known {
		w.save(h)
	}
	return nil
}

// noteFailure warns only of the repos that the operator named: among all of them, failures are routine.
func (j *job) noteFailure(h *store.Head, text string, err error, detail zap.Field) {
	j.counts.failedJobs.Add(1)
	level := zap.DebugLevel
	if h.Followed() {
		level = zap.WarnLevel
	}
	j.log.Log(level, text, zap.String("did", j.did), zap.Error(err), detail)
}
