// Package mst computes and checks the Merkle Search Trees of AT Protocol repos.
//
// A set of keys and values has exactly one canonical tree. A [Builder] computes it
// from the sorted pairs, [Walk] reads the pairs back from its blocks, and a [Partial]
// checks a commit's ops against the few nodes that come with them.
//
// The package does no I/O and starts no goroutines. Keys are any bytes, from 1 to
// [MaxKeySize] of them; the syntax of repo paths is left to the caller.
package mst
