package mirror_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/network"
	"github.com/starmirror/starmirror/store"
)

// This mirrors one account of a simulated network. A program brings its own
// Directory and Hosts.
func Example() {
	sim, err := simnet.Start(simnet.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer sim.Close()
	did := sim.NewAccount(simnet.AccountConfig{Records: 42}).DID()
	client, err := network.New(network.Config{PLC: sim.PLCURL(), AllowPrivateHosts: true})
	if err != nil {
		log.Fatal(err)
	}
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	s, err := store.Open(dir, store.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer s.Close()
	m, err := mirror.New(s, mirror.Config{Relay: sim.RelayURL(), Repos: []string{did}, Directory: client, Hosts: client})
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	done := make(chan error)
	go func() { done <- m.Run(ctx) }()

	for ctx.Err() == nil {
		if head, err := s.Head(did); err == nil && m.Standing(&head).Served() {
			fmt.Println(head.Records, "records")
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	stop()
	if err := <-done; err != nil {
		log.Fatal(err)
	}
	// Output: 42 records
}
