//go:build !unix

package durable

import "math"

// FileLimit returns how many files the process may have open.
func FileLimit() uint64 { return math.MaxUint64 }
