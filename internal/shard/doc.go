// Package shard divides the DIDs among nodes.
package shard
