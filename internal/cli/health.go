package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"orderd/internal/web"
)

func (p *Program) healthCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Ask a server whether it can take orders, and exit 0 or 1.",
		Long:  "It finds out whether the server speaks TLS. It sends no secret, and does not verify the certificate.",
	}
	addr := cmd.Flags().String("addr", defaultAddr, "the server's `address`: HOST:PORT or unix:PATH")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		address, err := web.ParseAddress(*addr)
		if err != nil {
			return err // not as wrong usage, since Docker reserves status 2
		}
		if err := address.AskHealth(cmd.Context(), p.Machine); err != nil {
			return fmt.Errorf("%s is not healthy: %w", *addr, err)
		}
		fmt.Fprintln(p.Stdout, "ok")
		return nil
	}
	return cmd
}
