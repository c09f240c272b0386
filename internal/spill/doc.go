// Package spill holds more data than fits in memory: append-only logs that
// share a memory budget and, past it, one temporary file.
//
// The file has no name while it is in use, so it cannot outlive the process.
// Nothing here is safe for concurrent use.
package spill
