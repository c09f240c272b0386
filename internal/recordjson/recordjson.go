package recordjson

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/ipfs/go-cid"

	"github.com/starmirror/starmirror/internal/cbor"
)

// maxDepth limits the nesting of maps and arrays. The protocol advises 32.
const maxDepth = 128

var errNoJSON = errors.New("the record has no JSON form")

// Marshal returns a record as atproto JSON on one line, with sorted keys. It
// fails, with the cause, for a record outside the atproto data model: one that
// is not a CBOR map, has a float or text that is not UTF-8, or nests too deep.
func Marshal(record []byte) (json.RawMessage, error) {
	out, err := marshal(record)
	if err != nil {
		return nil, fmt.Errorf("%w: %v", errNoJSON, err)
	}
	return out, nil
}

func marshal(record []byte) (json.RawMessage, error) {
	d := decoder{record: record, Cursor: cbor.New(record)}
	if !d.Is(cbor.Map) {
		return nil, errors.New("it is not a CBOR map")
	}
	value, err := d.object(0)
	if err != nil {
		return nil, err
	}
	if d.Len() > 0 {
		return nil, errors.New("bytes follow its map")
	}
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(value); err != nil {
		return nil, err
	}
	return bytes.TrimSuffix(out.Bytes(), []byte("\n")), nil
}

// A decoder gives values that encoding/json writes without loss. indigo's mends
// floats and bad text, and rewrites each map that looks like a blob reference.
type decoder struct {
	record []byte
	cbor.Cursor
}

type (
	linkValue struct {
		CID string `json:"$link"`
	}
	bytesValue struct {
		Base64 string `json:"$bytes"`
	}
)

// value reads one item that lies inside depth maps and arrays.
func (d *decoder) value(depth int) (v any, err error) {
	switch {
	case (d.Is(cbor.Map) || d.Is(cbor.Array)) && depth == maxDepth:
		return nil, fmt.Errorf("it nests deeper than %d levels", maxDepth)
	case d.Is(cbor.Map):
		return d.object(depth)
	case d.Is(cbor.Array):
		return d.array(depth)
	case d.Is(cbor.Text):
		return d.text()
	case d.Is(cbor.Bytes):
		v = bytesValue{base64.RawStdEncoding.EncodeToString(d.Bytes())}
	case d.Is(cbor.Tag):
		link, err := cid.Cast(d.Link())
		if err != nil && d.Err() == nil {
			return nil, fmt.Errorf("it has a link that is no CID: %w", err)
		}
		v = linkValue{link.String()}
	case !d.Is(cbor.Simple):
		v = d.Int()
	case d.record[d.Pos()] >= 0xf9 && d.record[d.Pos()] <= 0xfb:
		return nil, errors.New("it has a float")
	case !d.Null():
		v = d.Bool()
	}
	return v, d.Err()
}

func (d *decoder) text() (string, error) {
	text := d.Text()
	if !utf8.Valid(text) {
		return "", errors.New("it has text that is not UTF-8")
	}
	return string(text), d.Err()
}

func (d *decoder) array(depth int) ([]any, error) {
	items := []any{} // not of the declared length, which each level of nesting could claim anew
	for range d.Array() {
		item, err := d.value(depth + 1)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, d.Err()
}

func (d *decoder) object(depth int) (map[string]any, error) {
	fields := map[string]any{}
	for range d.Map() {
		key, err := d.text()
		switch _, repeated := fields[key]; {
		case err != nil:
			return nil, err
		case repeated:
			return nil, errors.New("it has a key twice")
		case key == "$link" || key == "$bytes":
			// In JSON such a map would pass for a link or for bytes.
			return nil, fmt.Errorf("it has the reserved key %s", key)
		}
		if fields[key], err = d.value(depth + 1); err != nil {
			return nil, err
		}
	}
	if err := d.Err(); err != nil {
		return nil, err
	}
	return fields, checkType(fields)
}

// checkType holds a map to the data model's rules for $type. A client that
// applies them would refuse a whole page for one such record.
func checkType(fields map[string]any) error {
	kind, typed := fields["$type"]
	name, _ := kind.(string)
	if typed && name == "" {
		return errors.New("it has a $type that is not a name")
	}
	if name != "blob" {
		return nil
	}
	_, ref := fields["ref"].(linkValue)
	_, mimeType := fields["mimeType"].(string)
	_, size := fields["size"].(int64)
	if !ref || !mimeType || !size {
		return errors.New("it has a blob without a ref, a mimeType or a size")
	}
	return nil
}
