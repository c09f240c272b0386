package store

import (
	"encoding/json"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// A Cursor is a place in one relay's stream.
type Cursor struct {
	Relay string    `json:"relay"` // "" before the first subscription
	Seq   int64     `json:"seq"`   // 0 before the first event
	Epoch uint64    `json:"epoch"` // rises whenever Seq starts anew
	Tip   time.Time `json:"tip"`   // every event sent before this time has been seen
}

// Cursor returns the saved cursor.
func (s *Store) Cursor() (c Cursor, err error) {
	err = s.read(func() error {
		return get(s.db, []byte(cursorKey), func(value []byte) error { return json.Unmarshal(value, &c) })
	})
	return c, err
}

// SaveCursor writes the cursor, and makes it durable with all batches committed before it.
func (s *Store) SaveCursor(c Cursor) error {
	value, err := json.Marshal(c)
	if err != nil {
		return err
	}
	if err := s.write(func() error { return s.set([]byte(cursorKey), value, pebble.NoSync) }); err != nil {
		return err
	}
	return s.Sync()
}
