package durable

import (
	"os"

	"golang.org/x/sys/unix"
)

// startWriteback does not wait, and so leaves any error for Sync to report.
func startWriteback(f *os.File) {
	if conn, err := f.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { _ = unix.SyncFileRange(int(fd), 0, 0, unix.SYNC_FILE_RANGE_WRITE) })
	}
}
