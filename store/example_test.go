package store_test

import (
	"fmt"
	"log"
	"os"

	"github.com/starmirror/starmirror/store"
)

// A head is changed through a batch, and read back from a view.
func Example() {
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

	batch := s.NewBatch()
	head, err := batch.Head("did:web:example.com")
	if err != nil {
		log.Fatal(err)
	}
	head.HostStatus = store.StatusDeactivated
	batch.Save(head)
	if err := batch.Commit(); err != nil {
		log.Fatal(err)
	}

	view, err := s.View("did:web:example.com")
	if err != nil {
		log.Fatal(err)
	}
	defer view.Close()
	all, _ := s.Totals()
	fmt.Println(view.Head.Status(), all.Deactivated)
	// Output: deactivated 1
}
