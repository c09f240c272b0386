// Package sha computes the SHA-256 of the short messages that a repo is made of.
//
// Each SHA instruction of an amd64 processor waits for the one before, which
// leaves room for a second message beside the first. [Pair] uses that room.
// Without those instructions, or with the build tag purego, this is crypto/sha256.
package sha
