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
		// A closed terminal, too, must leave nothing behind.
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
		return errors.Join(write(p.Stdout, *verbose), report.Err(), err)
	}
	return cmd
}

func (p *Program) check(ctx context.Context, target check.Target, junit string) (check.Report, error) {
	terminal := io.Discard
	if observe.IsTerminal(p.Stderr) {
		terminal = p.Stderr
	}
	show := func(line string) { fmt.Fprintf(terminal, "\r%-40s\r", line) }
	defer show("")
	progress := func(situation string, done, total int) { show(fmt.Sprintf("[%2d/%d] %s", done+1, total, situation)) }

	if junit == "" {
		return check.Run(ctx, target, progress)
	}
	// Made first, so that a bad path costs no run and no older result is left.
	file, err := os.Create(junit)
	if err != nil {
		return check.Report{}, fmt.Errorf("--junit: %w", err)
	}
	report, err := check.Run(ctx, target, progress)
	return report, errors.Join(err, report.WriteJUnit(file, err), file.Close())
}
