package pool_test

import (
	"runtime"
	"testing"

	"github.com/starmirror/starmirror/internal/pool"
)

func TestOnlySoManyValuesOutliveTheCollector(t *testing.T) {
	p := pool.Pool[int]{Keep: 2}
	first, second := new(1), new(2)
	for _, v := range []*int{first, second, new(3)} {
		p.Put(v)
	}
	runtime.GC()
	runtime.GC()
	for _, want := range []*int{second, first, nil} {
		if got := p.Get(); got != want {
			t.Fatalf("got %p, want %p", got, want)
		}
	}
}
