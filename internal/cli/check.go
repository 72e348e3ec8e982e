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
	verbose := cmd.Flags().BoolP("verbose", "v", false, "show every request and response")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		// A closed terminal, too, must leave nothing behind.
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
		defer stop()
		report, err := p.check(ctx, target)
		if err != nil {
			return err
		}
		write := report.WriteText
		if *asJSON {
			write = report.WriteJSON
		}
		return errors.Join(write(p.Stdout, *verbose), report.Err())
	}
	return cmd
}

func (p *Program) check(ctx context.Context, target check.Target) (check.Report, error) {
	terminal := io.Discard
	if observe.IsTerminal(p.Stderr) {
		terminal = p.Stderr
	}
	show := func(line string) { fmt.Fprintf(terminal, "\r%-40s\r", line) }
	defer show("")
	progress := func(situation string, done, total int) { show(fmt.Sprintf("[%2d/%d] %s", done+1, total, situation)) }

	if target.Given() {
		if err := target.Load(); err != nil {
			return check.Report{}, usage(err)
		}
		return check.Run(ctx, target, progress)
	}
	self, err := os.Executable()
	if err != nil {
		return check.Report{}, err
	}
	return check.RunOnOrderd(ctx, self, progress)
}
