// Package cbor reads DAG-CBOR in place, without allocating, and writes item heads.
// It serves the few fixed shapes on the hot path: frames, commits and CAR headers.
package cbor
