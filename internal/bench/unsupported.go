//go:build bench && !linux

package main

import "log"

func main() { log.Fatal("bench needs Linux, for /proc and network namespaces") }
