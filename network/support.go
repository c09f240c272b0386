package network

import (
	"sync"
	"time"
)

const (
	// lackedFor is how long a host is not asked for a method that it lacks.
	lackedFor = 24 * time.Hour

	// unroutedTimes is how often a method must be unrouted, with answers to other methods
	// in between, to count as lacking. A proxy that is out of order answers no method.
	unroutedTimes = 3
)

// A support remembers which methods one host lacks.
type support struct {
	mu      sync.Mutex
	answers int // to any method
	methods map[string]methodSupport
}

type methodSupport struct {
	answeredAt time.Time
	unrouted   int // times since then
	answers    int // the host's, when it was last unrouted

	lackedUntil time.Time
	cause       error
}

// lacks returns the error that showed the method to be lacking, or nil if it is worth asking.
func (s *support) lacks(method string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.methods[method]; time.Now().Before(m.lackedUntil) {
		return m.cause
	}
	return nil
}

// answered notes that the host itself has answered the method.
func (s *support) answered(method string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answers++
	s.set(method, methodSupport{answeredAt: time.Now()})
}

// refused notes a reply of the class unsupported or unrouted.
func (s *support) refused(method string, c class, cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, now := s.methods[method], time.Now()
	if m.unrouted == 0 || m.answers != s.answers {
		m.unrouted, m.answers = m.unrouted+1, s.answers
	}
	if c == unsupported || m.unrouted >= unroutedTimes && now.Sub(m.answeredAt) > lackedFor {
		m = methodSupport{lackedUntil: now.Add(lackedFor), cause: cause}
	}
	s.set(method, m)
}

func (s *support) set(method string, m methodSupport) {
	if s.methods == nil {
		s.methods = map[string]methodSupport{}
	}
	s.methods[method] = m
}
