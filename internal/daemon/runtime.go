package daemon

import (
	"os"
	"runtime"
)

// spareThreads covers the kinds of bulk work, which each take turns: reading and
// storing downloads, packs, exports, flushes, compactions, audits and the collector.
const spareThreads = 8

// TuneRuntime lets more goroutines run than there are cores. Go makes a woken
// goroutine wait until a busy one has had its 10 ms, and the kernel does not, so
// events and requests overtake bulk work. It changes the whole process: call it
// once, after Open has sized the workers by the cores.
func TuneRuntime() {
	// Under a container's CPU limit, more threads would only be throttled sooner.
	if cores := runtime.NumCPU(); os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) == cores {
		runtime.GOMAXPROCS(cores + spareThreads)
	}
}
