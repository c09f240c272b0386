// Package store keeps repos in one Pebble database.
//
// Each account has a [Head], which points to the slot that holds its records.
// A scan of the slot is the body of the repo's STAR-lite archive. No tree nodes
// and no record CIDs are stored.
//
// A damaged table is left behind, and writes that a damaged log has lost are noticed:
// see [Store.Damage]. The heads of the copies that may have suffered are marked Corrupt.
//
// The store verifies nothing, and does not order writers: at most one [Batch]
// at a time may change a given DID. Reads are safe from any goroutine.
package store
