package network

import (
	"bytes"
	"cmp"
	"encoding/json"
)

// A text is a JSON field of any type, which never fails the object around it. A number or
// a boolean reads as it was written, a link as its CID, a list as its first string, and the rest as "".
type text string

func (t *text) UnmarshalJSON(data []byte) error {
	var s string
	switch data[0] {
	case '"':
		s = string(data[1 : len(data)-1])
		if bytes.IndexByte(data, '\\') >= 0 {
			_ = json.Unmarshal(data, &s)
		}
	case '[':
		var first [1]string
		_ = json.Unmarshal(data, &first)
		s = first[0]
	case '{':
		var link struct {
			Link  string `json:"$link"`
			Slash string `json:"/"`
		}
		_ = json.Unmarshal(data, &link)
		s = cmp.Or(link.Link, link.Slash)
	case 'n':
	default:
		s = string(data)
	}
	*t = text(s)
	return nil
}

// A list is a JSON array, or one item without the brackets. Items of another type stay empty.
type list[T any] []T

func (l *list[T]) UnmarshalJSON(data []byte) error {
	if data[0] != '[' {
		data = append(append([]byte{'['}, data...), ']')
	}
	_ = json.Unmarshal(data, (*[]T)(l))
	return nil
}
