package cli

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"orderd/internal/db"
	"orderd/internal/db/postgres"
)

const defaultDB = "orderd.db"

// dbFlag gives cmd a --db that may name either kind of database.
func dbFlag(cmd *cobra.Command, name *string) {
	cmd.Flags().StringVar(name, "db", defaultDB, "the SQLite `file`, or a postgres:// URL")
}

// fileFlag gives cmd a --db that must name a file.
func fileFlag(cmd *cobra.Command, name *string) {
	cmd.Flags().StringVar(name, "db", defaultDB, "the SQLite `file`")
}

// onDatabase gives cmd a --db, and makes it call run with that database open.
// The database must exist.
func (p *Program) onDatabase(cmd *cobra.Command, run func(d db.DB, args []string) error) *cobra.Command {
	var name string
	dbFlag(cmd, &name)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return p.withDB(cmd.Context(), name, nil, func(d db.DB) error { return run(d, args) })
	}
	return cmd
}

// withDB lends use the database. Only with a seed may that be a new one.
func (p *Program) withDB(ctx context.Context, name string, seed func(db.Tx) error, use func(db.DB) error) error {
	if err := checkDB(name); err != nil {
		return err
	}
	d, err := p.Open(ctx, p.Machine, name, seed)
	if err != nil {
		return err
	}
	return errors.Join(use(d), d.Close())
}

// checkDB refuses a --db that is no PostgreSQL URL and was not meant as a file.
func checkDB(name string) error {
	if !postgres.IsURL(name) && (name == "" || name == ":memory:" || strings.Contains(name, "://") || strings.Contains(name, "password=")) {
		return usage(errors.New("--db: give the name of a file, or a postgres:// URL"))
	}
	return nil
}

// checkFile refuses a --db that is not the name of a file.
func checkFile(name string) error {
	if postgres.IsURL(name) {
		return usage(errors.New("--db: give a SQLite file; for PostgreSQL, use pg_dump and pg_restore"))
	}
	return checkDB(name)
}
