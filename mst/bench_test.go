package mst_test

import (
	"fmt"
	"testing"

	"github.com/starmirror/starmirror/mst"
)

func likes(n int) records {
	r := records{}
	for i := range n {
		key := fmt.Sprintf("app.bsky.feed.like/3m%04d%.7x", i/7, value(fmt.Sprint(i)).String()[20:24])[:32]
		r[key] = value(key)
	}
	return r
}

// builds returns a function that computes the root of r with one reused builder.
func builds(tb testing.TB, r records) func() {
	var entries []mst.Entry
	for _, key := range r.keys() {
		entries = append(entries, entry(key, mst.CID{}))
	}
	var b mst.Builder
	return func() {
		b.Reset()
		for i := range entries {
			if err := b.Add(entries[i].Key, entries[i].Value); err != nil {
				tb.Fatal(err)
			}
		}
		b.Root()
	}
}

// inverts returns a function that undoes the creation of each record of r in turn.
func inverts(tb testing.TB, r records) func() {
	root, nodes := build(tb, r)
	var ops []mst.Op
	for _, key := range r.keys() {
		ops = append(ops, mst.Op{Key: []byte(key), Value: r[key]})
	}
	var p mst.Partial
	get, i := nodes.find, 0
	return func() {
		i = (i + 611) % len(ops)
		if _, err := p.Invert(root, ops[i:i+1], get); err != nil {
			tb.Fatal(err)
		}
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	r := likes(500)
	invert := inverts(t, r)
	for name, run := range map[string]func(){
		"Builder": builds(t, r),
		"Invert": func() {
			for range len(r) {
				invert()
			}
		},
	} {
		if n := testing.AllocsPerRun(3, run); n != 0 {
			t.Errorf("%s allocates %v times", name, n)
		}
	}
}

func perRecord(b *testing.B, n int) {
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*n), "ns/record")
}

func BenchmarkBuilder(b *testing.B) {
	r := likes(20_000)
	run := builds(b, r)
	for b.Loop() {
		run()
	}
	perRecord(b, len(r))
}

func BenchmarkWalk(b *testing.B) {
	r := likes(20_000)
	root, nodes := build(b, r)
	for b.Loop() {
		check(b, mst.Walk(root, nodes.get, func([]byte, mst.CID) error { return nil }))
	}
	perRecord(b, len(r))
}

func BenchmarkInvertOneOpIn2000Records(b *testing.B) {
	run := inverts(b, likes(2000))
	for b.Loop() {
		run()
	}
}
