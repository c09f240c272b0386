// Package daemon puts the parts of a running mirror together. The commands run
// and demo use it, and so do the tests that drive a whole daemon in process.
package daemon
