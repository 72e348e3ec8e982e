package cli

import (
	"github.com/spf13/cobra"

	"orderd/internal/db/sqlite"
)

func (p *Program) backupCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "backup DEST", Short: "Copy the SQLite database to a new file, even while it is served."}
	var file string
	fileFlag(cmd, &file)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := checkFile(file); err != nil {
			return err
		}
		return sqlite.Backup(cmd.Context(), file, args[0])
	}
	return cmd
}
