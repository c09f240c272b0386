// Package fetch gets one account's key or repo for a command that someone is
// waiting on. Where the daemon would queue a job again, it waits briefly.
package fetch
