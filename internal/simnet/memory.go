package simnet

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net"
	"strconv"
	"sync"
	"syscall"
	"time"
)

// A Memory stands in for the loopback interface, so that a network can run inside a
// testing/synctest bubble. It opens no socket. The zero value works.
type Memory struct {
	mu    sync.Mutex
	given int // how many ports it has chosen
	ports map[int]*memoryListener
}

// Listen is like net.Listen. For port 0, it counts up from 10001.
func (m *Memory) Listen(_, addr string) (net.Listener, error) {
	port, err := portOf(addr)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if port == 0 {
		m.given++
		port = 10000 + m.given
	}
	if m.ports[port] != nil {
		return nil, syscall.EADDRINUSE
	}
	if m.ports == nil {
		m.ports = map[int]*memoryListener{}
	}
	m.ports[port] = &memoryListener{memory: m, port: port, incoming: make(chan net.Conn), closed: make(chan struct{})}
	return m.ports[port], nil
}

// Dial is like net.Dialer.DialContext, and goes by the port alone.
func (m *Memory) Dial(ctx context.Context, _, addr string) (net.Conn, error) {
	port, err := portOf(addr)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	l := m.ports[port]
	m.mu.Unlock()
	if l == nil {
		return nil, syscall.ECONNREFUSED
	}
	client, server := net.Pipe()
	select {
	case l.incoming <- server:
		return client, nil
	case <-l.closed:
		return nil, syscall.ECONNREFUSED
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func portOf(addr string) (int, error) {
	_, port, err := net.SplitHostPort(addr)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(port)
}

type memoryListener struct {
	memory   *Memory
	port     int
	incoming chan net.Conn
	closed   chan struct{}
}

func (l *memoryListener) Accept() (net.Conn, error) {
	select {
	case c := <-l.incoming:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *memoryListener) Close() error {
	l.memory.mu.Lock()
	defer l.memory.mu.Unlock()
	if l.memory.ports[l.port] != l {
		return net.ErrClosed
	}
	delete(l.memory.ports, l.port)
	close(l.closed)
	return nil
}

func (l *memoryListener) Addr() net.Addr {
	return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: l.port}
}

// latency is how long a message that sets out now takes in memory: 20 to 60 ms. It is a hash, as
// the draws from a generator would depend on the order of the goroutines that ask at one instant.
func (c *Config) latency(message string) time.Duration {
	if c.Memory == nil {
		return 0
	}
	sum := sha256.Sum256(fmt.Append(nil, c.Seed, time.Now().UnixNano(), message))
	return 20*time.Millisecond + time.Duration(binary.BigEndian.Uint64(sum[:])%uint64(40*time.Millisecond))
}
