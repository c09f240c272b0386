// Package recordjson turns the DAG-CBOR of a record into atproto JSON.
//
// A repo may hold any bytes as a record, so a record that has no JSON form is
// an ordinary result, which callers show in another way.
package recordjson
