package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"orderd/internal/check"
	"orderd/internal/observe"
)

func (p *Program) checkCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "check", Short: "Try the rules on a throwaway orderd, or on any endpoint.", Long: check.Help}
	var target check.Target
	target.Flags(cmd.Flags())
	asJSON := cmd.Flags().Bool("json", false, "write the report as JSON")
	junit := cmd.Flags().String("junit", "", "also write the results to this `file`, as JUnit XML")
	verbose := cmd.Flags().BoolP("verbose", "v", false, "show every request and response")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := target.Load(); err != nil {
			return usage(err)
		}
		if *junit == "-" {
			return usage(errors.New("--junit takes a file, since the report goes to stdout"))
		}
		// Closing the terminal must stop the servers that the check started, as Ctrl-C does.
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
		defer stop()
		report, err := p.check(ctx, target, *junit)
		if report.Results == nil {
			return err
		}
		write := report.WriteText
		if *asJSON {
			write = report.WriteJSON
		}
		writeErr := write(p.Stdout, *verbose)
		return errors.Join(writeErr, report.Err(), err)
	}
	return cmd
}

// check runs the check, with a progress line on a terminal. It writes the JUnit file
// if one is named.
func (p *Program) check(ctx context.Context, target check.Target, junit string) (check.Report, error) {
	terminal := io.Discard
	if observe.IsTerminal(p.Stderr) {
		terminal = p.Stderr
	}
	show := func(line string) { fmt.Fprintf(terminal, "\r%-40s\r", line) }
	defer show("")
	progress := func(situation string, done, total int) {
		show(fmt.Sprintf("[%2d/%d] %s", done+1, total, situation))
	}

	if junit == "" {
		return check.Run(ctx, target, progress)
	}
	// The file is created first, so that a bad path fails early and no older result is left.
	file, err := os.Create(junit)
	if err != nil {
		return check.Report{}, fmt.Errorf("--junit: %w", err)
	}
	report, err := check.Run(ctx, target, progress)
	writeErr := report.WriteJUnit(file, err)
	closeErr := file.Close()
	return report, errors.Join(err, writeErr, closeErr)
}
