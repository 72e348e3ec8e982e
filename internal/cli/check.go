package cli

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/spf13/cobra"

	"orderd/internal/check"
	"orderd/internal/observe"
	"orderd/internal/web"
)

// checkWindow is the throwaway server's --ttl, which a check waits out.
const checkWindow = 2 * time.Second

func (p *Program) checkCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "check", Short: "Try the rules on a throwaway orderd, or on any JSON endpoint.", Long: check.Help}
	var target check.Target
	target.Flags(cmd.Flags())
	asJSON := cmd.Flags().Bool("json", false, "write the report as JSON")
	verbose := cmd.Flags().BoolP("verbose", "v", false, "show every request and response")

	judge := func(ctx context.Context, target check.Target) error {
		report, err := check.Run(ctx, target)
		if err != nil {
			return err
		}
		write := report.WriteText
		if *asJSON {
			write = report.WriteJSON
		}
		return errors.Join(write(p.Stdout, *verbose), report.Err())
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if target.Given() {
			if err := target.Load(); err != nil {
				return usage(err)
			}
			return judge(cmd.Context(), target)
		}
		address, addrErr := web.ParseAddress(freeLoopbackPort)
		log, logErr := observe.NewLog(io.Discard, "error", "json")
		if err := errors.Join(addrErr, logErr); err != nil {
			return err
		}
		return p.withThrowaway(cmd.Context(), Settings{Address: address, TTL: checkWindow, Log: log}, func(ctx context.Context, t throwaway) error {
			return judge(ctx, check.Orderd(t.url, t.alice, t.bob, checkWindow))
		})
	}
	return cmd
}
