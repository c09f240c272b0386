package mst_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/starmirror/starmirror/mst"
)

// Build a tree of two records, read it back, and undo their creation.
func Example() {
	nodes := map[mst.CID][]byte{}
	b := mst.Builder{OnNode: func(_ int, cid mst.CID, block []byte) { nodes[cid] = bytes.Clone(block) }}
	record := mst.Sum([]byte("\xa0"))
	like, post := []byte("app.bsky.feed.like/3mptbyplj5d2a"), []byte("app.bsky.feed.post/3mptbyoeyc22k")
	for _, key := range [][]byte{like, post} {
		if err := b.Add(key, record); err != nil {
			log.Fatal(err)
		}
	}
	root := b.Root()

	get := func(cid mst.CID) ([]byte, error) { return nodes[cid], nil }
	err := mst.Walk(root, get, func(key []byte, _ mst.CID) error {
		fmt.Printf("%s\n", key)
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}

	var p mst.Partial
	ops := []mst.Op{{Key: like, Value: record}, {Key: post, Value: record}}
	prev, err := p.Invert(root, ops, func(cid mst.CID) ([]byte, bool) {
		block, ok := nodes[cid]
		return block, ok
	})
	fmt.Println(prev == mst.EmptyRoot(), err)
	// Output:
	// app.bsky.feed.like/3mptbyplj5d2a
	// app.bsky.feed.post/3mptbyoeyc22k
	// true <nil>
}
