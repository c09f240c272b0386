package mirror

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/store"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func TestWhatBecomesOfAJobAfterARun(t *testing.T) {
	const s, look, retry = time.Second, uint64(needLook), uint64(needLook | needIdentity)
	at, hint := noon.Add, mst.Sum([]byte("hint"))
	down, busy := errors.New("down"), &BusyError{Host: "host", Until: at(90 * s)}
	over := &BusyError{Host: "host", Until: at(-s)}
	tried := func(n int) store.Head { return store.Head{Job: store.Job{Attempts: n}} }
	hinted := store.Head{Job: store.Job{Attempts: 3, Error: "down", Rev: "rev", Commit: hint, Behind: noon}}
	unknown := store.Job{Need: retry, Attempts: 1, Due: at(s), Error: ErrUnknownDID.Error()}
	for name, c := range map[string]struct {
		head store.Head
		run  report
		fate fate
		next store.Job
	}{
		"success":             {hinted, report{}, fateDone, store.Job{}},
		"success, more to do": {hinted, report{again: true}, fateDone, store.Job{Rev: "rev", Commit: hint}},
		"a tombstone":         {hinted, report{err: ErrTombstoned}, fateDone, store.Job{}},

		"another lane":       {tried(2), report{err: errMoved}, fateMoved, store.Job{Need: look, Attempts: 2}},
		"a first migration":  {tried(0), report{err: errMigrated}, fateMoved, store.Job{Need: look, Attempts: 1, Due: noon}},
		"a fourth migration": {tried(3), report{err: errMigrated}, fateMoved, store.Job{Need: look, Attempts: 4, Due: at(4 * s)}},

		"the stream is behind": {tried(0), report{err: notYet{at(7 * s)}}, fatePostponed, store.Job{Need: look, Due: at(7 * s)}},
		"a busy host":          {tried(0), report{err: fmt.Errorf("asking: %w", busy)}, fatePostponed, store.Job{Need: look, Due: busy.Until, Error: "asking: " + busy.Error()}},
		"a pause that is over": {tried(0), report{err: over}, fatePostponed, store.Job{Need: look, Due: at(s / 10), Error: over.Error()}},
		"a full disk":          {tried(0), report{err: errDiskLow}, fatePostponed, store.Job{Need: look, Due: at(5 * s), Error: errDiskLow.Error()}},

		"a first failure":  {tried(0), report{err: down}, fateFailed, store.Job{Need: retry, Attempts: 1, Due: at(s), Error: "down"}},
		"a fifth failure":  {tried(4), report{err: down}, fateFailed, store.Job{Need: retry, Attempts: 5, Due: at(16 * s), Error: "down"}},
		"the last failure": {tried(19), report{err: down}, fateGivenUp, store.Job{GivenUp: retry, Attempts: 20, Error: "down"}},
		"a refused export": {tried(3), report{err: ErrUnsupported}, fateGivenUp, store.Job{GivenUp: retry, Attempts: 4, Error: ErrUnsupported.Error()}},
		"many failures":    {tried(18), report{err: down, took: time.Hour}, fateFailed, store.Job{Need: retry, Attempts: 19, Due: at(16384 * s), Error: "down"}},
		"a costly failure": {tried(2), report{err: down, took: 60 * s}, fateFailed, store.Job{Need: retry, Attempts: 3, Due: at(180 * s), Error: "down"}},

		"an unknown DID from a listing":  {store.Head{}, report{err: ErrUnknownDID}, fateForgotten, store.Job{}},
		"an unknown DID from the stream": {store.Head{Repeats: 1}, report{err: ErrUnknownDID}, fateFailed, unknown},
		"the same after ten tries":       {store.Head{Repeats: 1, Job: store.Job{Attempts: 10}}, report{err: ErrUnknownDID}, fateForgotten, store.Job{}},
		"an unknown DID with a copy":     {store.Head{Slot: 1}, report{err: ErrUnknownDID}, fateFailed, unknown},
		"an unknown DID that was added":  {store.Head{Added: true}, report{err: ErrUnknownDID}, fateFailed, unknown},
		"an unknown DID that is blocked": {store.Head{OperatorStatus: store.StatusTakendown}, report{err: ErrUnknownDID}, fateFailed, unknown},
	} {
		c.run.left = needLook
		if fate, next := judgeRun(&c.head, c.run, s, noon); fate != c.fate || next != c.next {
			t.Errorf("%s: got %d, %+v; want %d, %+v", name, fate, next, c.fate, c.next)
		}
	}
}
