package daemon

// With cgo, Pebble takes its cache from malloc. glibc gives each thread an arena and
// reuses freed memory only within it, while goroutines wander from thread to thread.
// The cache could then take its size in each arena. The limit has to be set before
// the Go runtime starts its threads.

/*
#include <malloc.h>
#include <stdlib.h>

__attribute__((constructor)) static void use_one_arena(void) {
#ifdef __GLIBC__
	if (getenv("MALLOC_ARENA_MAX") == NULL) {
		mallopt(M_ARENA_MAX, 1);
	}
#endif
}
*/
import "C"
