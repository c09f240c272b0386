// Package server is the public HTTP API: the XRPC read methods of a PDS and of
// Hubble, and the archive files. docs/api.md is its manual.
//
// Whatever a reply says about a repo comes from one snapshot, and is given only
// if the mirror's standing for that snapshot's head allows it.
//
// Three limits keep serving from harming the mirror. A client's requests are
// rated. A reply that holds a snapshot or much memory needs a slot, which a
// stalled reader loses. And hashing or compressing needs a core, of which there
// are fewer than cores.
package server
