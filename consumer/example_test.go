package consumer_test

import (
	"context"
	"fmt"
	"log"

	"github.com/starmirror/starmirror/consumer"
)

// Print the ops of a local relay as they happen.
func ExampleConsumer() {
	c, err := consumer.New(consumer.Config{URL: "localhost:2470"})
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(c.Run(context.Background(), func(e *consumer.Event) error {
		for _, op := range e.Ops {
			fmt.Printf("%s at://%s/%s\n", op.Action, e.DID, op.Path)
		}
		return nil
	}))
}

func ExampleDecode() {
	const header = "\xa2\x61t\x68#account\x62op\x01"
	const body = "\xa4\x63did\x75did:web:alice.example\x63seq\x07\x66active\xf4\x66status\x67deleted"
	e, err := consumer.Decode([]byte(header + body))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(e.Kind, e.Seq, e.DID, e.Active, e.Status)
	// Output: account 7 did:web:alice.example false deleted
}
