package cli

import (
	"errors"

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
		d, err := sqlite.Open(file, p.SQLite)
		if err != nil {
			return err
		}
		return errors.Join(d.Backup(cmd.Context(), args[0]), d.Close())
	}
	return cmd
}
