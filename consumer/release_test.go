package consumer_test

import (
	"bytes"
	"errors"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atdata"

	"github.com/starmirror/starmirror/consumer"
)

func TestReleasingSomeEventsLeavesTheOthersWhole(t *testing.T) {
	const events = 300
	// Most frames are of one size, so that they can take each other's memory. Some are too large for that.
	blocks := func(seq int64) []byte { return bytes.Repeat([]byte{byte(seq)}, []int{4000, 4000, 4001, 40_000}[seq%4]) }
	var frames [][]byte
	for seq := int64(1); seq <= events; seq++ {
		frames = append(frames, frame("#commit", object{"seq": seq, "blocks": atdata.Bytes(blocks(seq))}))
	}
	var kept []*consumer.Event
	c := must(consumer.New(consumer.Config{URL: newRelay(t, send(frames...).thenListen()).URL}))
	err := c.Run(t.Context(), func(e *consumer.Event) error {
		if e.Seq%3 == 0 {
			kept = append(kept, e)
		} else {
			e.Release()
			e.Release() // must not hand the memory to two later frames
			if e.Blocks != nil || e.Ops != nil || e.DID != did || e.Rev != rev {
				t.Errorf("a released event is %+v", e)
			}
		}
		if e.Seq == events {
			return errEnough
		}
		return nil
	})
	if !errors.Is(err, errEnough) || len(kept) != events/3 {
		t.Fatalf("Run gave %v after %d kept events", err, len(kept))
	}
	for _, e := range kept {
		if !bytes.Equal(e.Blocks, blocks(e.Seq)) {
			t.Errorf("the blocks of event %d were overwritten", e.Seq)
		}
	}
}
