package cluster_test

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"testing"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/objstore"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mst"
)

// A breaking destination fails once, when a place in a pack is read for the second time.
type breaking struct {
	objstore.Store
	broke atomic.Bool
}

type breakingObject struct {
	io.ReaderAt
	broke *atomic.Bool
	read  map[[2]int64]bool
}

func (b *breaking) Get(ctx context.Context, name string) (*objstore.Object, error) {
	o, err := b.Store.Get(ctx, name)
	if err == nil {
		o.Source = breakingObject{o.Source, &b.broke, map[[2]int64]bool{}}
	}
	return o, err
}

func (o breakingObject) ReadAt(p []byte, offset int64) (int, error) {
	place := [2]int64{offset, int64(len(p))}
	if o.read[place] && !o.broke.Swap(true) {
		return 0, errDown
	}
	o.read[place] = true
	return o.ReaderAt.ReadAt(p, offset)
}

// A part of many megabytes is checked and then copied, so the write cannot fall back on the store.
func TestAnOldPackThatBreaksOffIsNoDamageToTheStore(t *testing.T) {
	w := newWorld(t)
	a := w.net.NewAccount(simnet.AccountConfig{Records: 5000})
	for i, large := 0, 0; large < 6; i++ {
		if path := fmt.Sprintf("zz.example.large/%d", i); mst.Layer([]byte(path)) == 0 {
			a.Write(simnet.Put(path, simnet.SizedRecord(900_000+i)))
			large++
		}
	}
	n := w.node(4 * tick)
	dest := &breaking{Store: archive.Folder(n.settings.Data)}
	n.real = dest
	n.start().awaitPacks(a)
	n.awaitIdle()
	n.await("an empty queue", func() bool { return n.head(a).Unarchived.IsZero() })

	a.Write(simnet.Put("aa.example.note/1", simnet.PostRecord("x"))).Emit()
	if n.awaitPacks(a); !dest.broke.Load() {
		t.Fatal("no part of the old pack was read twice")
	}
	w.downloadedOnce(a)
}
