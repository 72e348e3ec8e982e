package cli

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"orderd/internal/db"
	"orderd/internal/db/sqlite"
	"orderd/internal/db/sqlite/backup"
	"orderd/internal/observe"
)

func (p *Program) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup DEST",
		Short: "Copy the SQLite database to a new file, even while it is served.",
		Long:  "With - as DEST the copy goes to stdout. It is first made and checked in the temporary folder.",
	}
	return onFile(cmd, func(file, dest string) error {
		if dest != "-" {
			return sqlite.Backup(cmd.Context(), file, dest)
		}
		if observe.IsTerminal(p.Stdout) {
			return errors.New("stdout is a terminal; send the backup to a file or a pipe")
		}
		catch(syscall.SIGPIPE) // so that a reader that has gone is reported
		return backup.Stream(cmd.Context(), file, p.Stdout)
	})
}

const forgotten = `Everything since then is forgotten:
  - Keys used since are unused again, so a retry makes a new order. Reconcile before you let clients in.
  - Events that were waiting are pushed again, and feed readers that were further ahead are refused.
  - Tokens revoked since work again, and what was closed since is open.
A box gets back from its office what it had sent there, once it has synced.
`

func (p *Program) restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Replace the SQLite database with a backup. Stop its server first.",
		Long:  "With - as FILE the backup is read from stdin. The old files are moved into a folder beside the database.",
	}
	return onFile(cmd, func(file, from string) error {
		if from == "-" && observe.IsTerminal(os.Stdin) {
			return errors.New("stdin is a terminal; give the backup as a file or through a pipe")
		}
		restored, err := backup.Restore(cmd.Context(), file, from, os.Stdin)
		if err != nil {
			return err
		}
		fmt.Fprintf(p.Stdout, "Restored %s. The backup's newest record is from %s, %s.\n",
			file, restored.Newest.RFC3339(), p.describeAge(restored.Newest))
		fmt.Fprint(p.Stdout, forgotten)
		if restored.Aside != "" {
			fmt.Fprintf(p.Stdout, "The old files are in %s.\n", restored.Aside)
		} else {
			fmt.Fprintln(p.Stdout, "There was no database of that name before. If you meant to replace one, give its --db.")
		}
		return nil
	})
}

func (p *Program) describeAge(t db.Time) string {
	age := p.Machine.Now().Sub(time.UnixMilli(int64(t)))
	if age < 0 {
		return "which is ahead of this machine's clock"
	}
	return age.Round(time.Second).String() + " old"
}

// onFile gives cmd a --db that must name a file, and makes it call run with that
// and its one argument.
func onFile(cmd *cobra.Command, run func(file, arg string) error) *cobra.Command {
	var file string
	fileFlag(cmd, &file)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if err := checkFile(file); err != nil {
			return err
		}
		return run(file, args[0])
	}
	return cmd
}
