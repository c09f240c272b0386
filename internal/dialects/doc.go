// Package dialects holds tests that run the whole daemon against hosts, relays,
// directories and proxies that do not behave like the reference ones.
package dialects
