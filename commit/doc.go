// Package commit reads the signed commit of an AT Protocol repo and checks its signature.
//
// A commit is kept as the bytes that were signed and is never encoded again, so fields
// that this package does not know survive, and still count in the signature.
//
// With cgo, k256 signatures are checked by libsecp256k1, which is compiled in.
// Without it they are checked in pure Go, which is slower and gives the same verdicts.
package commit
