// Package cli is the command line: it turns arguments and variables into a call
// of one command, and its result into an exit status. Each command has a file,
// and commands.go lists them.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"orderd/internal/db"
	"orderd/internal/host"
	"orderd/internal/observe"
	"orderd/internal/office"
)

// Program is what the commands are given: the parts that main wires together,
// and the surroundings of the process.
type Program struct {
	Serve func(context.Context, Settings) error
	Open  func(ctx context.Context, m host.Machine, name string, seed func(db.Tx) error) (db.DB, error)
	Kinds office.Kinds

	Machine        host.Machine
	Environ        []string // as from os.Environ, to find misnamed variables; values are read with Getenv
	Getenv         func(string) string
	Stdout, Stderr io.Writer
}

// Main runs the command that args name. It returns 0, 1 for a failure, or 2
// for wrong usage.
func Main(ctx context.Context, args []string, p *Program) int {
	cmd, err := p.root(args).ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	stderr := observe.NewBuffer(p.Stderr) // a stalled pipe must not keep a failed server alive
	defer stderr.Flush()
	fmt.Fprintln(stderr, "orderd:", redact(err.Error()))
	if _, wrongUsage := errors.AsType[usageError](err); !wrongUsage {
		return 1
	}
	if errors.Is(err, errNoCommand) {
		printCommands(stderr, cmd)
	}
	fmt.Fprintf(stderr, "See %s --help.\n", cmd.CommandPath())
	return 2
}

// usageError is a fault of the command line, which exits with status 2.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// usage marks err, if there is one, as the fault of the command line.
func usage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

var credentials = regexp.MustCompile(`://\S*\?\S*|://\S*@|password=\S*`)

// redact hides the password of a URL that an error quotes, as when it was given in
// place of a command.
func redact(text string) string {
	return credentials.ReplaceAllStringFunc(text, func(match string) string {
		if strings.Contains(exampleURL, match) {
			return match
		}
		return "[hidden]"
	})
}
