//go:build bench

// Bench measures the starmirror binary beside indigo, tap and the reference
// PDS on the same generated data, and prints each target as met or missed.
// A job whose result is wrong gives an error and no figure.
//
//	make bench ARGS='files live'
//
// See docs/performance.md for the method.
package main
