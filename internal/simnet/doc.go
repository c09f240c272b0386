// Package simnet is a seeded AT Protocol network on loopback, for tests, benchmarks and the demo.
package simnet
