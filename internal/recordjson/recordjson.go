package recordjson

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/bluesky-social/indigo/atproto/atdata"

	"github.com/starmirror/starmirror/internal/cbor"
)

// MaxDepth limits the nesting of maps and arrays. The protocol advises 32.
const MaxDepth = 128

// ErrNoJSON means that a record is outside the atproto data model: it is not
// one CBOR map, has a float or text that is not UTF-8, or nests too deep.
var ErrNoJSON = errors.New("the record has no JSON form")

// Marshal returns a record as atproto JSON on one line, with sorted keys.
// Every error is an ErrNoJSON that gives the cause.
func Marshal(record []byte) (json.RawMessage, error) {
	out, err := marshal(record)
	if err != nil {
		return nil, fmt.Errorf("%w: %v", ErrNoJSON, err)
	}
	return out, nil
}

func marshal(record []byte) (json.RawMessage, error) {
	// The decoder below recurses, allocates what a length declares, and mends
	// floats and bad text in silence. So it only sees what passed this check.
	s := shape{record: record, cursor: cbor.New(record)}
	if !s.cursor.Is(cbor.Map) {
		return nil, errors.New("it is not a CBOR map")
	}
	if err := s.check(0); err != nil {
		return nil, err
	}
	if s.cursor.Len() > 0 {
		return nil, errors.New("bytes follow its map")
	}
	value, err := atdata.UnmarshalCBOR(record)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(value); err != nil {
		return nil, err
	}
	return bytes.TrimSuffix(out.Bytes(), []byte("\n")), nil
}

// A shape checks that a record holds only what JSON can say without loss.
type shape struct {
	record []byte
	cursor cbor.Cursor
}

// check passes over one item that lies inside depth maps and arrays.
func (s *shape) check(depth int) error {
	c := &s.cursor
	switch {
	case (c.Is(cbor.Map) || c.Is(cbor.Array)) && depth == MaxDepth:
		return fmt.Errorf("it nests deeper than %d levels", MaxDepth)
	case c.Is(cbor.Map):
		for range c.Map() {
			if err := s.checkKey(); err != nil {
				return err
			}
			if err := s.check(depth + 1); err != nil {
				return err
			}
		}
	case c.Is(cbor.Array):
		for range c.Array() {
			if err := s.check(depth + 1); err != nil {
				return err
			}
		}
	case c.Is(cbor.Text):
		if !utf8.Valid(c.Text()) {
			return errors.New("it has text that is not UTF-8")
		}
	case c.Is(cbor.Bytes):
		c.Bytes()
	case c.Is(cbor.Tag):
		c.Link()
	case c.Is(cbor.Simple):
		if head := s.record[c.Pos()]; head >= 0xf9 && head <= 0xfb {
			return errors.New("it has a float")
		}
		if !c.Null() {
			c.Bool()
		}
	default:
		c.Int()
	}
	return c.Err()
}

func (s *shape) checkKey() error {
	switch key := s.cursor.Text(); {
	case !utf8.Valid(key):
		return errors.New("it has a key that is not UTF-8")
	case string(key) == "$link" || string(key) == "$bytes":
		// In JSON such a map would pass for a link or for bytes.
		return fmt.Errorf("it has the reserved key %s", key)
	}
	return s.cursor.Err()
}
