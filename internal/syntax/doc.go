// Package syntax checks AT Protocol identifiers without allocating.
// It accepts exactly what indigo's regular expressions do.
package syntax
