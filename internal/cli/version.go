package cli

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"orderd/internal/db"
)

func (p *Program) versionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the version."}
	cmd.RunE = func(*cobra.Command, []string) error {
		version := "(unknown)"
		if info, ok := debug.ReadBuildInfo(); ok {
			version = info.Main.Version
		}
		_, err := fmt.Fprintf(p.Stdout, "orderd %s, database format %d, %s %s/%s\n",
			version, db.Format, runtime.Version(), runtime.GOOS, runtime.GOARCH)
		return err
	}
	return cmd
}
