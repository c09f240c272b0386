package store

import (
	"encoding/json"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
)

// A Note is a small value that outlives a restart, such as how far a listing
// has come. It is stored as JSON under its name.
type Note[T any] string

// Load returns the note's value, or the zero value if it was never saved.
func (n Note[T]) Load(s *Store) (value T, err error) {
	err = s.read(func() error {
		return get(s.db, nameKey(prefixNote, string(n)), func(b []byte) error { return json.Unmarshal(b, &value) })
	})
	if err != nil {
		err = fmt.Errorf("reading the note %q: %w", string(n), err)
	}
	return value, err
}

// Save writes the note. It is durable after the next sync, and never before earlier writes are.
func (n Note[T]) Save(s *Store, value T) error {
	b, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return s.write(func() error { return s.set(nameKey(prefixNote, string(n)), b, pebble.NoSync) })
}
