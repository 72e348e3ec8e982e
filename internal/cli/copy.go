package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"orderd/internal/db"
	"orderd/internal/db/postgres"
	"orderd/internal/db/postgres/transfer"
	"orderd/internal/db/sqlite"
	"orderd/internal/observe"
	"orderd/internal/office"
)

func (p *Program) copyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "copy DEST",
		Short: "Move a stopped SQLite deployment into an empty PostgreSQL database.",
		Long:  "DEST is a postgres:// URL. All is copied or nothing; the SQLite file is left as it is.",
	}
	var file string
	fileFlag(cmd, &file)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := checkFile(file); err != nil {
			return err
		}
		if !postgres.IsURL(args[0]) {
			return usage(errors.New("DEST must be a postgres:// URL; to copy to a file, use orderd backup"))
		}
		options := sqlite.Options{Now: p.Machine.Now, Boot: p.Machine.Boot}
		return sqlite.ReadAlone(file, options, func(source db.Reader, now db.Moment) error {
			address, err := office.StoredAddress(source)
			if err != nil {
				return err
			}
			if address.URL != "" {
				return errors.New("this is a box, and a box runs on SQLite; run orderd office leave first")
			}
			rows, err := transfer.Copy(cmd.Context(), source, now, args[0], p.showProgress)
			if err != nil {
				return err
			}
			fmt.Fprintf(p.Stdout, "Copied %d rows. Serve from PostgreSQL now, and not from %s again.\n", rows, file)
			return nil
		})
	}
	return cmd
}

// showProgress shows on a terminal how far a step is. Elsewhere it is silent.
func (p *Program) showProgress(step string, done, total int64) {
	if !observe.IsTerminal(p.Stderr) {
		return
	}
	fmt.Fprintf(p.Stderr, "\r%-16s %d of %d", step, done, total)
	if done == total {
		fmt.Fprintln(p.Stderr)
	}
}
