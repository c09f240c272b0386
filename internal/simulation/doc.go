// Package simulation holds the tests that put a whole daemon through a
// misbehaving network, restarts and kills. It has no code of its own.
package simulation
