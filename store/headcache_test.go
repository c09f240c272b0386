package store_test

import (
	"fmt"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/starmirror/starmirror/store"
)

func TestHeadsThatShareAPlaceInTheCacheStayApart(t *testing.T) {
	s := open(t, vfs.NewMem())
	defer s.Close()
	const heads = 3000 // three for each place
	for i := range heads {
		change(t, s, fmt.Sprint("did:x:", i), func(_ *store.Batch, h *store.Head) error {
			h.Handle = fmt.Sprint(i, ".test")
			return nil
		})
	}
	for i := range heads {
		if h, err := s.Head(fmt.Sprint("did:x:", i)); err != nil || h.Handle != fmt.Sprint(i, ".test") {
			t.Fatalf("head %d has the handle %q, %v", i, h.Handle, err)
		}
	}
}

func TestADiscardedBatchLeavesNothingInTheCache(t *testing.T) {
	s := open(t, vfs.NewMem())
	defer s.Close()
	const did = "did:x:a"
	install(t, s, did, nil)
	create := func(b *store.Batch, h *store.Head) error {
		return b.Apply(h, someCommit(), []store.Write{{Path: []byte("a.b.c/1"), Record: []byte("r"), New: true}}, 100)
	}
	b := s.NewBatch()
	h, err := b.Head(did)
	must(t, err)
	must(t, create(b, h))
	b.Discard()

	change(t, s, did, create)
	if heads, _, err := s.HeadsWith("a.b.c", "", 10); err != nil || len(heads) != 1 {
		t.Errorf("the collection is in %v, %v", dids(heads), err)
	}
	if h, err := s.Head(did); err != nil || h.Records != 1 {
		t.Errorf("the head counts %d records, %v", h.Records, err)
	}
}
