package recordjson

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
)

// link is tag 42 around the CID of 32 zero bytes of digest.
var link = "\xd8\x2a\x58\x25\x00\x01\x71\x12\x20" + strings.Repeat("\x00", 32)

var linkJSON = `{"$link":"bafyreia` + strings.Repeat("a", 51) + `"}`

// blob has the fields of a blob reference before its size.
var blob = "\x63ref" + link + "\x65$type\x64blob\x68mimeType\x63a/b\x64size"

var withJSON = map[string]string{
	// These look like a blob reference of the old kind, or have more than one of the new kind.
	"\xa2\x63cid\x61x\x68mimeType\x63a/b":                 `{"cid":"x","mimeType":"a/b"}`,
	"\xa1\x61a\xa2\x63cid" + link + "\x68mimeType\x63a/b": `{"a":{"cid":` + linkJSON + `,"mimeType":"a/b"}}`,
	"\xa1\x61a\xa5\x61z\xf6" + blob + "\x07":              `{"a":{"$type":"blob","mimeType":"a/b","ref":` + linkJSON + `,"size":7,"z":null}}`,
	"\xa1\x61a\xa4" + blob + "\x20":                       `{"a":{"$type":"blob","mimeType":"a/b","ref":` + linkJSON + `,"size":-1}}`,

	"\xa0":                                `{}`,
	"\xa2\x61b\x20\x62aa\x83\xf4\xf5\xf6": `{"aa":[false,true,null],"b":-1}`,
	"\xa1\x61a\x65<é>\n":                  `{"a":"<é>\n"}`,
	"\xa1\x61a\x42hi":                     `{"a":{"$bytes":"aGk"}}`,
	"\xa1\x61a\x40":                       `{"a":{"$bytes":""}}`,
	"\xa1\x61a\x80":                       `{"a":[]}`,
	"\xa1\x61a" + link:                    `{"a":` + linkJSON + `}`,
	"\xa1\x61a\x1b\x7f\xff\xff\xff\xff\xff\xff\xff":           `{"a":9223372036854775807}`,
	"\xa1\x61a" + strings.Repeat("\x81", maxDepth-1) + "\x00": `{"a":` + strings.Repeat("[", maxDepth-1) + "0" + strings.Repeat("]", maxDepth-1) + `}`,
	"\xa1\x61a\x79\x40\x00" + strings.Repeat("x", 1<<14):      `{"a":"` + strings.Repeat("x", 1<<14) + `"}`,
}

func TestMarshal(t *testing.T) {
	for record, want := range withJSON {
		if got, err := Marshal([]byte(record)); err != nil || string(got) != want {
			t.Errorf("%.40x: got %.80s, %v; want %.80s", record, got, err, want)
		}
	}
}

func TestRecordsWithNoJSONForm(t *testing.T) {
	for name, c := range map[string]struct{ record, cause string }{
		"empty":          {"", "not a CBOR map"},
		"array":          {"\x80", "not a CBOR map"},
		"whole float":    {"\xa1\x61a\xfb\x3f\xf0\x00\x00\x00\x00\x00\x00", "float"},
		"half float":     {"\xa1\x61a\xf9\x3e\x00", "float"},
		"undefined":      {"\xa1\x61a\xf7", ""},
		"huge integer":   {"\xa1\x61a\x1b\xff\xff\xff\xff\xff\xff\xff\xff", ""},
		"other tag":      {"\xa1\x61a\xc1\x00", ""},
		"bad link":       {"\xa1\x61a\xd8\x2a\x42\x00\x01", ""},
		"bad text":       {"\xa1\x61a\x61\xff", "UTF-8"},
		"bad key":        {"\xa1\x61\xff\x00", "UTF-8"},
		"integer key":    {"\xa1\x00\x00", ""},
		"repeated key":   {"\xa2\x61a\x00\x61a\x01", ""},
		"posing as link": {"\xa1\x61a\xa1\x66$bytes\x63aGk", "reserved key"},
		"empty type":     {"\xa1\x65$type\x60", "$type"},
		"numeric type":   {"\xa1\x65$type\x01", "$type"},
		"sizeless blob":  {"\xa1\x61a\xa4" + blob + "\xf6", "blob"},
		"trailing bytes": {"\xa0\x00", "follow"},
		"indefinite":     {"\xbf\xff", ""},
		"deep":           {"\xa1\x61a" + strings.Repeat("\x81", 1<<20-4) + "\x00", "deeper"},
		"huge array":     {"\xa1\x61a\x9b\x00\x00\xff\xff\xff\xff\xff\xff", ""},
		"huge map":       {"\xba\xff\xff\xff\xff", ""},
		"huge bytes":     {"\xa1\x61a\x5a\x7f\xff\xff\xff", ""},
	} {
		if got, err := Marshal([]byte(c.record)); !errors.Is(err, errNoJSON) || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%s: got %.80s, %v", name, got, err)
		}
	}
}

func FuzzMarshal(f *testing.F) {
	for record := range withJSON {
		f.Add([]byte(record))
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		out, err := Marshal(record)
		if err == nil && (!json.Valid(out) || out[0] != '{') || err != nil && !errors.Is(err, errNoJSON) {
			t.Fatalf("got %s, %v", out, err)
		}
	})
}
