package mirror_test

import (
	"context"
	"fmt"
	"log"

	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/network"
	"github.com/starmirror/starmirror/store"
)

// This follows one account of a network on this machine, and prints the paths that its commits write.
func Example() {
	const relay, plc = "http://127.0.0.1:2470", "http://127.0.0.1:2582"
	client, err := network.New(network.Config{Relay: relay, PLC: plc, AllowPrivateHosts: true})
	if err != nil {
		log.Fatal(err)
	}
	db, err := store.Open("store", store.Options{})
	if err != nil {
		log.Fatal(err)
	}
	m, err := mirror.New(db, mirror.Config{
		Relay: relay, Directory: client, Hosts: client, Repos: []string{"did:plc:wcyb4v4rqivrq3ylibjidg3s"},
		OnChange: func(c mirror.Change) {
			for _, write := range c.Writes {
				fmt.Printf("%s wrote %s\n", c.DID, write.Path)
			}
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(m.Run(context.Background()))
}
