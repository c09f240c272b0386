package mirror

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/store"
)

const (
	// maxQueuedBytes bounds the events that wait for a worker. It is some
	// tenths of a second of work, so that a withdrawal is never far from its turn.
	maxQueuedBytes = 16 << 20
	// eventOverhead stands for what an event takes beyond its frame.
	eventOverhead = 512
	// maxGroup is how many events share one batch and one hold of the lock.
	maxGroup = 64
	// maxBatchBytes ends a batch early.
	maxBatchBytes = 4 << 20
	// maxCommitBytes caps one commit's records, of which 200 can share a block of
	// 1 MiB. A larger commit is left to a download, which streams.
	maxCommitBytes = 32 << 20
)

// An item is an event on its way through the mirror.
type item struct {
	*consumer.Event
	// ordinal counts events in stream order. before is the cursor that would replay this one.
	ordinal uint64
	before  int64
	// freshKey says that the DID was resolved after the event came.
	freshKey bool
	// forward is the result of a forward verification that the event was parked for.
	forward *forwardResult
	// keptRoot is that of the state which was kept because of this event, unless keepFailed.
	keptRoot   mst.CID
	keepFailed bool
}

func (it *item) cost() int64 {
	if it.Kind == consumer.KindMalformed {
		return eventOverhead // its frame, which may be larger than the queue, was not kept
	}
	return int64(it.Size) + eventOverhead
}

// A worker applies the events of its share of the DIDs.
type worker struct {
	*Mirror

	// queueMu guards queue. An event stays in it until its batch is committed.
	queueMu sync.Mutex
	queue   []item
	pushed  signal

	// mu guards the rest, and the heads of the worker's DIDs. The batch is empty when mu is free.
	mu       sync.Mutex
	batch    *store.Batch
	verifier verifier
	parked   map[string]*parking
	running  map[string]*running
	// forwardDebt has, per DID, when it may next be verified forward.
	forwardDebt *simplelru.LRU[string, time.Time]
	// refusals has, per DID, the export that was last found to be invalid for good.
	refusals *simplelru.LRU[string, refusal]
	// The schedulers to wake after the commit.
	wakeRoutine, wakeUrgent, wakeGone bool
}

func newWorker(m *Mirror) *worker {
	debt, _ := simplelru.NewLRU[string, time.Time](4096, nil) // fails only for a size below 1
	refusals, _ := simplelru.NewLRU[string, refusal](4096, nil)
	return &worker{
		Mirror: m, pushed: newSignal(), batch: m.store.NewBatch(),
		parked: map[string]*parking{}, running: map[string]*running{}, forwardDebt: debt, refusals: refusals,
	}
}

func (w *worker) push(it item) {
	w.queueMu.Lock()
	w.queue = append(w.queue, it)
	w.queueMu.Unlock()
	w.pushed.send()
}

// oldest returns the first event that is not yet in the store.
func (w *worker) oldest() (item, bool) {
	w.queueMu.Lock()
	defer w.queueMu.Unlock()
	if len(w.queue) == 0 {
		return item{}, false
	}
	return w.queue[0], true
}

// run applies events until stop is closed and the queue is empty.
func (w *worker) run(stop <-chan struct{}) error {
	for stopped := false; ; {
		w.queueMu.Lock()
		group := w.queue[:min(len(w.queue), maxGroup)]
		w.queueMu.Unlock()
		if len(group) > 0 {
			if err := w.applyGroup(group); err != nil {
				return err
			}
			continue
		}
		if stopped {
			return nil
		}
		select {
		case <-w.pushed:
		case <-stop:
			stopped = true
		}
	}
}

func (w *worker) applyGroup(group []item) (err error) {
	var cost int64
	w.mu.Lock()
	for i := 0; i < len(group) && err == nil; i++ {
		cost += group[i].cost()
		err = w.receive(group[i])
		if w.parked[group[i].DID] == nil {
			group[i].Release() // only a parked event outlives its turn
		}
	}
	err = w.commit(err)
	w.mu.Unlock()
	if err != nil {
		return err
	}
	w.queueMu.Lock()
	clear(w.queue[:len(group)])
	w.queue = w.queue[len(group):]
	w.queueMu.Unlock()
	w.queuedBytes.Add(-cost)
	w.queueRoom.Release(cost)
	return nil
}

// commit writes the batch or, after an error, drops it. Head pointers are void afterwards.
func (w *worker) commit(err error) error {
	if err != nil {
		w.batch.Discard()
		return err
	}
	err = w.batch.Commit()
	if w.wakeRoutine {
		w.routineJobs.send()
	}
	if w.wakeUrgent {
		w.urgentJobs.send()
	}
	if w.wakeGone {
		w.goneChanged.send()
	}
	w.wakeRoutine, w.wakeUrgent, w.wakeGone = false, false, false
	return err
}

// flush commits the batch in the middle of a change, and makes h good again.
func (w *worker) flush(h *store.Head) (*store.Head, error) {
	did := h.DID
	if err := w.commit(nil); err != nil {
		return nil, err
	}
	return w.batch.Head(did)
}
