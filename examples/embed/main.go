// Embed mirrors some accounts into ./store, and prints each change: embed RELAY PLC DID...
package main

import (
	"cmp"
	"context"
	"log"
	"os"

	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/network"
	"github.com/starmirror/starmirror/store"
)

func main() {
	relay, plc, dids := os.Args[1], os.Args[2], os.Args[3:]
	client, err := network.New(network.Config{Relay: relay, PLC: plc, HostRate: 8, AllowPrivateHosts: os.Getenv("LOCAL") != ""})
	db, openErr := store.Open("store", store.Options{})
	if err := cmp.Or(err, openErr); err != nil {
		log.Fatal(err)
	}
	show := func(c mirror.Change) {
		log.Printf("%s at %s: served %t, %d writes", c.DID, c.Rev, c.Standing.Served(), len(c.Writes))
	}
	m, err := mirror.New(db, mirror.Config{Relay: relay, Repos: dids, Directory: client, Hosts: client, OnChange: show})
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(m.Run(context.Background()))
}
