package mirror_test

import (
	"encoding/binary"
	"fmt"
	"testing"

	"github.com/starmirror/starmirror/consumer"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mirror"
)

func TestOddFramesAreCountedApartAndCostNoRedial(t *testing.T) {
	r := newRig(t, simnet.Config{Relay: simnet.RelayConfig{FirstSeq: 1000}})
	a := r.account(5)
	r.start()
	a.Identity().Emit()
	r.awaitIdle()
	r.awaitEqual(a)
	dials := len(r.relay.Cursors())

	unknown := r.net.RawEvent(func(seq int64) []byte {
		return binary.BigEndian.AppendUint16([]byte("\xa2\x61t\x64#new\x62op\x01\xa1\x63seq\x19"), uint16(seq))
	})
	r.net.RawEvent(func(int64) []byte { return []byte{0xff, 0} }).Emit()
	unknown.Emit()
	a.WriteRandom(1).Emit()
	unknown.Emit()
	r.awaitEqual(a)
	r.wantRepaired(a) // which also waits for the cursor to pass the last unknown frame
	r.wantDownloads(a, 1)
	events := r.m.Stats().Events
	if events[consumer.KindUnknown.String()] != 2 || events[consumer.KindMalformed.String()] != 1 || len(r.relay.Cursors()) != dials {
		t.Errorf("counted %v, and dialled with %v", events, r.relay.Cursors())
	}
}

func TestAFrameOverTheLimitHasItsRepoRepaired(t *testing.T) {
	// The second is also larger than the workers' queue.
	for _, size := range []int{6 << 20, 17 << 20} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			r, a := synced(t, 5)
			written := a.WriteRandom(1)
			r.net.RawEvent(func(seq int64) []byte { return append(written.Frames(seq)[0], make([]byte, size)...) }).Emit()
			r.awaitEqual(a)
			r.wantRepaired(a, mirror.Invalid)
		})
	}
}
