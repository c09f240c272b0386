package star_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
)

// smallPack writes a pack without a commit. A real header comes from a Reader, or from a commit.
func smallPack(paths ...string) *bytes.Reader {
	record := func(path string) []byte { return []byte("\xa1\x64text\x66" + path[len(path)-6:]) }
	var tree mst.Builder
	for _, path := range paths {
		if err := tree.Add([]byte(path), mst.Sum(record(path))); err != nil {
			log.Fatal(err)
		}
	}
	var file bytes.Buffer
	w := star.NewPackWriter(&file, star.Header{Root: tree.Root()}, star.Options{})
	for _, path := range paths {
		_ = w.Write([]byte(path), record(path)) // Close returns the error too
	}
	if err := w.Close(); err != nil {
		log.Fatal(err)
	}
	return bytes.NewReader(file.Bytes())
}

func ExampleOpen() {
	r, err := star.Open(smallPack("app.bsky.feed.like/1", "app.bsky.feed.post/1"), star.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	for {
		key, record, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s has %d bytes\n", key, len(record))
	}
	fmt.Println("verified", r.Count(), "records of a", r.Format())
	// Output:
	// app.bsky.feed.like/1 has 13 bytes
	// app.bsky.feed.post/1 has 13 bytes
	// verified 2 records of a pack
}

func ExampleConvert() {
	r, err := star.Open(smallPack("app.bsky.feed.post/1"), star.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	var file bytes.Buffer
	if err := star.Convert(&file, r, star.FormatStarLite, star.Options{}); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%q … %q\n", file.Bytes()[:3], file.Bytes()[40:])
	// Output: "*l\x00" … "\x14app.bsky.feed.post/1\r\xa1dtextfpost/1"
}

func ExampleOpenPack() {
	file := smallPack("app.bsky.feed.like/1", "app.bsky.feed.post/1", "app.bsky.feed.post/2")
	p, err := star.OpenPack(file, file.Size())
	if err != nil {
		log.Fatal(err)
	}
	from, to := star.PrefixRange("app.bsky.feed.post/")
	err = p.Scan(from, to, func(key, _ []byte) error {
		fmt.Printf("%s\n", key)
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	_, err = p.Get([]byte("app.bsky.feed.post/3"))
	fmt.Println(err)
	// Output:
	// app.bsky.feed.post/1
	// app.bsky.feed.post/2
	// no such record: "app.bsky.feed.post/3"
}

func ExampleRepo_WriteSlice() {
	file := smallPack("app.bsky.feed.like/1", "app.bsky.feed.post/1", "app.bsky.graph.follow/1")
	p, err := star.OpenPack(file, file.Size())
	if err != nil {
		log.Fatal(err)
	}
	var car bytes.Buffer
	repo := star.Repo{Header: p.Header(), Source: p}
	from, to := star.PrefixRange("app.bsky.feed.post/")
	if err := repo.WriteSlice(&car, from, to, star.Options{}); err != nil {
		log.Fatal(err)
	}

	slice, err := star.VerifySlice(&car, star.Options{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("all posts:", slice.Proves(from, to), "whole repo:", slice.Proves(nil, nil))
	// Output: all posts: true whole repo: false
}

func ExampleDiffPacks() {
	before, after := smallPack("a.b.c/1", "a.b.c/2"), smallPack("a.b.c/2", "a.b.c/3")
	a, errA := star.OpenPack(before, before.Size())
	b, errB := star.OpenPack(after, after.Size())
	if err := errors.Join(errA, errB); err != nil {
		log.Fatal(err)
	}
	err := star.DiffPacks(a, b, func(c star.Change) error {
		fmt.Printf("%s: created %t, deleted %t\n", c.Path, c.Old.IsZero(), c.New.IsZero())
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// a.b.c/1: created false, deleted true
	// a.b.c/3: created true, deleted false
}

func ExampleRange_String() {
	fmt.Println(star.Range{To: []byte("a.b.c/1\x00")})
	fmt.Println(star.Range{From: []byte("a.b.c/1\x00"), To: []byte("a.b.c/5")})
	fmt.Println(star.Range{From: []byte("a.b.c/5")})
	// Output:
	// from the start through "a.b.c/1"
	// after "a.b.c/1" and before "a.b.c/5"
	// from "a.b.c/5" to the end
}
