package repofile

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/starmirror/starmirror/internal/durable"
)

// ErrTerminal means that an output is a terminal, which binary data would upset.
var ErrTerminal = errors.New("is a terminal, and the output is binary: name a file, or use a pipe")

// An OutputError is a failure of the output, as opposed to one of what fills it.
type OutputError struct{ Err error }

func (e *OutputError) Error() string { return e.Err.Error() }
func (e *OutputError) Unwrap() error { return e.Err }

// IsStdout reports whether path is "-", or a device name such as /dev/stdout
// that leads to the same place.
func IsStdout(path string) bool {
	if path == "-" {
		return true
	}
	if path != "/dev/stdout" && !strings.HasPrefix(path, "/dev/fd/") && !strings.HasPrefix(path, "/proc/") {
		return false
	}
	named, err1 := os.Stat(path)
	stdout, err2 := os.Stdout.Stat()
	return err1 == nil && err2 == nil && os.SameFile(named, stdout)
}

// Write gives fill a writer to path, and returns the number of bytes written.
// A regular file appears whole or not at all. Standard output, a pipe or a
// device gets the bytes as they come.
//
// When ctx ends, Write cleans up and returns without waiting for fill, since
// nothing can wake a read from a pipe. The process should then exit.
func Write(ctx context.Context, path string, fill func(io.Writer) error) (int64, error) {
	var out outputWriter
	if info, err := os.Stat(path); IsStdout(path) || err == nil && !info.Mode().IsRegular() {
		if err := await(ctx, func() error { return out.stream(path, fill) }); err != nil {
			return 0, err
		}
		return out.written, nil
	}
	file, err := durable.Create(path)
	if err != nil {
		return 0, &OutputError{WithoutPath(err)}
	}
	defer file.Abort()
	if err := await(ctx, func() error { return out.fill(file, fill) }); err != nil {
		return 0, err
	}
	if err := file.Commit(); err != nil {
		return 0, &OutputError{WithoutPath(err)}
	}
	return out.written, nil
}

func await(ctx context.Context, work func() error) error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

type outputWriter struct {
	file    io.Writer
	written int64
	err     error
}

func (o *outputWriter) stream(path string, fill func(io.Writer) error) (err error) {
	file := os.Stdout
	if !IsStdout(path) {
		// For a FIFO, this waits for a reader.
		if file, err = os.OpenFile(path, os.O_WRONLY, 0); err != nil {
			return &OutputError{WithoutPath(err)}
		}
		defer file.Close()
	}
	if term.IsTerminal(int(file.Fd())) {
		return &OutputError{ErrTerminal}
	}
	return o.fill(file, fill)
}

func (o *outputWriter) fill(file io.Writer, fill func(io.Writer) error) error {
	o.file = file
	err := fill(o)
	if o.err != nil {
		return &OutputError{WithoutPath(o.err)}
	}
	return err
}

func (o *outputWriter) Write(p []byte) (int, error) {
	n, err := o.file.Write(p)
	if o.written += int64(n); err != nil {
		o.err = err
	}
	return n, err
}
