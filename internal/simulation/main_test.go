package simulation

import (
	"flag"
	"runtime"
	"strconv"
	"testing"
)

// These tests mostly wait, so more of them run at once than there are cores. A -parallel flag still wins.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", strconv.Itoa(max(6, runtime.GOMAXPROCS(0)))); err != nil {
		panic(err)
	}
	m.Run()
}
