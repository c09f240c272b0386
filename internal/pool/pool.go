// Package pool recycles values that take megabytes.
//
// A sync.Pool keeps a value for each thread, hidden from the others, and forgets
// them all within two collections. So one job at a time can fill it with a dozen
// large values, and make each of them again and again.
package pool

import "sync"

// A Pool hands out the value that came back last. It is safe for concurrent use.
type Pool[T any] struct {
	// Keep is how many spare values are held for good. The collector may take the others.
	Keep int

	mu   sync.Mutex
	kept []*T
	rest sync.Pool
}

// Get returns a spare value, or nil.
func (p *Pool[T]) Get() *T {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(p.kept) - 1
	if last < 0 {
		v, _ := p.rest.Get().(*T)
		return v
	}
	v := p.kept[last]
	p.kept[last], p.kept = nil, p.kept[:last]
	return v
}

// Put takes back a value that the caller no longer uses.
func (p *Pool[T]) Put(v *T) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.kept) < p.Keep {
		p.kept = append(p.kept, v)
	} else {
		p.rest.Put(v)
	}
}
