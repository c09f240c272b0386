package main

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/urfave/cli/v3"

	"github.com/starmirror/starmirror/internal/server/human"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// An exitError ends the program with a code of its choice. If err is nil, the
// command has said all there is to say.
type exitError struct {
	code int
	err  error
}

func (e *exitError) Error() string {
	if e.err == nil {
		return "exit " + strconv.Itoa(e.code)
	}
	return e.err.Error()
}

func (e *exitError) Unwrap() error { return e.err }

// reportError prints the error of a command, and returns the exit code.
func reportError(w io.Writer, err error) int {
	if err == nil {
		return 0
	}
	var (
		usage   *usageError
		exit    *exitError
		library cli.ExitCoder
	)
	code := exitFailure
	switch {
	case errors.As(err, &usage):
		printError(w, err)
		if usage.command != "" {
			fmt.Fprintf(w, "Run '%s --help' for usage.\n", usage.command)
		}
		return exitUsage
	case errors.As(err, &exit):
		if code = exit.code; exit.err == nil {
			return code
		}
	case errors.As(err, &library) && library.ExitCode() > exitFailure:
		code = exitUsage // such as help for a command that doesn't exist
	}
	printError(w, err)
	return code
}

// blameAccount names the account in an error, unless a failed look-up has done so.
func blameAccount(id string, err error) error {
	if strings.HasPrefix(err.Error(), "resolving "+id+":") {
		return err
	}
	return fmt.Errorf("%s: %w", id, err)
}

// printError starts each line with the program's name, so that a line break
// in text from outside cannot pass for a line of results.
func printError(w io.Writer, err error) {
	for line := range strings.Lines(err.Error()) {
		fmt.Fprintf(w, "starmirror: %s\n", human.Line(strings.TrimSuffix(line, "\n")))
	}
}
