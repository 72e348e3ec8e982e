package cli

import (
	"context"
	"errors"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"orderd/internal/db"
	"orderd/internal/db/postgres"
)

const (
	defaultDB  = "orderd.db"
	exampleURL = "postgres://USER:PASSWORD@HOST:PORT/DBNAME"
)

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
		return p.withDB(cmd.Context(), name, nil, func(d db.DB) error {
			return run(d, args)
		})
	}
	return cmd
}

// withDB opens the database, calls use, and closes it. A missing database is
// created only if there is a seed.
func (p *Program) withDB(ctx context.Context, name string, seed func(db.Tx) error, use func(db.DB) error) error {
	if err := checkDB(name); err != nil {
		return err
	}
	d, err := p.Open(ctx, p.Machine, name, seed)
	if err != nil {
		return err
	}
	err = use(d)
	return errors.Join(err, d.Close())
}

// libpqKeyword matches libpq's other form of connection string: host=db dbname=orders.
var libpqKeyword = regexp.MustCompile(`(?i)(^|[\s;'"])(host|hostaddr|port|dbname|user|password|passfile|service|sslmode)\s*=`)

// checkDB refuses a --db that is not a PostgreSQL URL, and was not meant as a file
// either. Taken for a file, it would quietly become a new SQLite database. The errors
// do not quote the name, since it may hold a password.
func checkDB(name string) error {
	if postgres.IsURL(name) {
		return nil
	}
	if libpqKeyword.MatchString(name) {
		if _, err := os.Stat(name); err == nil {
			return nil
		}
		return usage(errors.New("--db: give PostgreSQL's settings as a URL, not as keywords and values: " + exampleURL))
	}
	if name == "" || name == ":memory:" || strings.Contains(name, "://") || strings.Contains(name, "password=") {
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

// postgresURL also matches the spellings of other tools: jdbc:postgresql://, postgresql+psycopg://.
var postgresURL = regexp.MustCompile(`(?i)^[\s'"]*(jdbc:)?postgres(ql)?(\+\w+)?://`)

// warnOfIgnoredURLs warns a SQLite server's owner of each variable that seems meant
// to choose PostgreSQL. It does not log the value, which may hold a password.
func (p *Program) warnOfIgnoredURLs(s Settings) {
	if postgres.IsURL(s.DB) {
		return
	}
	for _, variable := range p.Environ {
		name, _, _ := strings.Cut(variable, "=")
		if !mistakableForDB(name) || !postgresURL.MatchString(p.Getenv(name)) {
			continue
		}
		s.Log.Warn().Str("variable", name).Str("db", s.DB).
			Msg("this variable holds a PostgreSQL URL, but orderd does not read it and serves from SQLite; to use PostgreSQL, set ORDERD_DB")
	}
}

// mistakableForDB says whether someone might set the variable in place of ORDERD_DB.
func mistakableForDB(name string) bool {
	switch name {
	case "DATABASE_URL":
		return true
	case "ORDERD_DB", "ORDERD_TEST_POSTGRES": // --db overrides the first, and the second is for go test
		return false
	default:
		return strings.HasPrefix(name, "ORDERD_")
	}
}
