// Orderd takes orders exactly once, however often they are sent. replay.go is
// the place to start reading.
package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/pflag"

	"orderd/internal/check"
	"orderd/internal/cli"
	"orderd/internal/db"
	"orderd/internal/db/postgres"
	"orderd/internal/db/sqlite"
	"orderd/internal/observe"
	"orderd/internal/sweep"
	"orderd/internal/tokens"
	"orderd/internal/web"
)

//go:embed schema.sql
var schema string

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	// With a heap this small the collector would run every few hundred requests.
	// The ballast is never touched, so it takes no memory itself.
	ballast := make([]byte, 12<<20)
	status := run(ctx, os.Args[1:], os.Getenv, os.Stdout, os.Stderr)
	runtime.KeepAlive(ballast)
	os.Exit(status)
}

// app is one run of the program: its surroundings, then its flags.
type app struct {
	now            func() time.Time
	stdout, stderr io.Writer

	db, addr            string
	ttl                 time.Duration
	tlsCert, tlsKey     string
	logLevel, logFormat string
	operator            bool
	target              check.Target
	json, verbose       bool
}

func run(ctx context.Context, args []string, getenv func(string) string, stdout, stderr io.Writer) int {
	a := &app{now: time.Now, stdout: stdout, stderr: stderr}
	return cli.Main([]cli.Command{{
		Name: "serve", Summary: "Run the server (the default command).",
		Help:  "With a new SQLite database it also makes the client \"default\", and writes its token to\norderd.token beside the database.",
		Flags: a.serveFlags, Run: func(string) error { return a.serve(ctx) },
	}, {
		Name: "token add", Arg: "NAME", Summary: "Print a new token, making the client or operator if it is new.",
		Flags: func(f *pflag.FlagSet) {
			a.dbFlag(f)
			f.BoolVar(&a.operator, "operator", false, "make a token for /admin and /metrics rather than for orders")
		},
		Run: func(name string) error { return a.addToken(ctx, name) },
	}, {
		Name: "token list", Summary: "List the tokens that work.",
		Flags: a.dbFlag, Run: func(string) error { return a.withDB(ctx, nil, a.listTokens) },
	}, {
		Name: "token revoke", Arg: "ID", Summary: "Stop a token from working, within a second.",
		Flags: a.dbFlag, Run: func(id string) error { return a.revokeToken(ctx, id) },
	}, {
		Name: "backup", Arg: "DEST", Summary: "Copy the SQLite database to a new file, even while it is served.",
		Flags: a.fileFlag, Run: func(dest string) error { return a.backup(ctx, dest) },
	}, {
		Name: "copy", Arg: "DEST", Summary: "Move a stopped SQLite deployment into an empty PostgreSQL database.",
		Help:  "DEST is a postgres:// URL. All is copied or nothing; the SQLite file is left as it is.",
		Flags: a.fileFlag, Run: func(dest string) error { return a.copy(ctx, dest) },
	}, {
		Name: "check", Summary: "Try the rules on a throwaway orderd, or on any JSON endpoint.", Help: check.Help,
		Flags: func(f *pflag.FlagSet) {
			a.target.Flags(f)
			f.BoolVar(&a.json, "json", false, "write the report as JSON")
			f.BoolVarP(&a.verbose, "verbose", "v", false, "show every request and response")
		},
		Run: func(string) error { return a.check(ctx) },
	}, {
		Name: "version", Summary: "Print the version.", Run: a.version,
	}}, args, getenv, stdout, stderr)
}

func (a *app) dbFlag(f *pflag.FlagSet) {
	f.StringVar(&a.db, "db", "orderd.db", "the SQLite `file`, or a postgres:// URL")
}

func (a *app) fileFlag(f *pflag.FlagSet) { f.StringVar(&a.db, "db", "orderd.db", "the SQLite `file`") }

func (a *app) serveFlags(f *pflag.FlagSet) {
	f.StringVar(&a.addr, "addr", "127.0.0.1:8080", "listen on this `address`: HOST:PORT or unix:PATH")
	a.dbFlag(f)
	f.DurationVar(&a.ttl, "ttl", 24*time.Hour, "how long a key is remembered, such as 90m or 72h")
	f.StringVar(&a.tlsCert, "tls-cert", "", "serve HTTPS with the certificate chain in this PEM `file`")
	f.StringVar(&a.tlsKey, "tls-key", "", "the certificate's private key, in a PEM `file`")
	f.StringVar(&a.logLevel, "log-level", "info", "the least `level` logged: debug, info, warn or error")
	f.StringVar(&a.logFormat, "log-format", "auto", "the log's `format`: json, text, or auto for text on a terminal")
}

func (a *app) serve(ctx context.Context) error {
	log, flushLog, logErr := observe.NewLog(a.stderr, a.logLevel, a.logFormat)
	addr, addrErr := web.ParseAddress(a.addr)
	switch {
	case logErr != nil || addrErr != nil:
		return cli.Usage(errors.Join(logErr, addrErr))
	case a.ttl < time.Millisecond:
		return cli.Usage(fmt.Errorf("--ttl %s: give at least 1ms, such as 24h", a.ttl))
	case (a.tlsCert == "") != (a.tlsKey == ""):
		return cli.Usage(errors.New("give both --tls-cert and --tls-key, or neither"))
	case a.tlsCert != "":
		if err := addr.UseTLS(a.tlsCert, a.tlsKey); err != nil {
			return err
		}
	}
	defer flushLog()
	// A first start that cannot listen must not use up the welcome. The listener
	// is not kept, so that an open port means that the token is there.
	if _, err := os.Stat(a.db); err != nil {
		l, err := addr.Listen()
		if err != nil {
			return err
		}
		_ = l.Close()
	}
	var tokenFile string
	firstStart := func(tx db.Tx) error {
		tokenFile = filepath.Join(filepath.Dir(a.db), "orderd.token")
		return tokens.AddDefault(tx, tokenFile)
	}
	return a.withDB(ctx, firstStart, func(d db.DB) error {
		l, err := addr.Listen()
		if err != nil {
			return err
		}
		if tokenFile != "" {
			fmt.Fprintf(a.stdout, welcome, tokenFile, addr.Curl(l, "/orders"), cli.Quote(tokenFile))
		}
		log.Info().Stringer("addr", l.Addr()).Stringer("ttl", a.ttl).Msg("listening")
		defer log.Info().Msg("stopped")
		return newServer(d, a.ttl, a.now, log).run(ctx, l, log)
	})
}

const welcome = `Created the database and the client "default", whose token is in %s.
Place an order, then send it again:

  curl -i %s -H "Authorization: Bearer $(cat %s)" -H 'Idempotency-Key: retry-abc' -d '{"instrument":"US0378331005","side":"buy","amount":"100.00","currency":"EUR"}'

`

// run serves and sweeps until ctx ends.
func (s *server) run(ctx context.Context, l net.Listener, log zerolog.Logger) error {
	var sweeper sync.WaitGroup
	defer sweeper.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	sweeper.Go(func() {
		sweep.Run(ctx, func() int64 { return int64(s.db.Stats().Writes) },
			func(limit int64) int64 { return s.observer.Swept(s.replays.sweep(limit)) })
	})
	return web.Serve(ctx, l, s.handler(), web.DefaultTimeouts(), observe.Warnings(log))
}

// withDB lends use the database. Only with a seed may that be a new one; the
// seed runs if it is a new SQLite file.
func (a *app) withDB(ctx context.Context, seed func(db.Tx) error, use func(db.DB) error) (err error) {
	var d db.DB
	if postgres.IsURL(a.db) {
		d, err = postgres.Open(ctx, a.db, seed != nil)
	} else if err = a.requireFile(); err == nil {
		d, err = sqlite.Open(a.db, sqliteOptions(a.now, seed))
	}
	if err != nil {
		return err
	}
	return errors.Join(use(d), d.Close())
}

// requireFile refuses a --db that was not meant as the name of a file.
func (a *app) requireFile() error {
	switch {
	case postgres.IsURL(a.db):
		return cli.Usage(errors.New("--db: give the SQLite file to read from; to back up PostgreSQL, use pg_dump"))
	case a.db == "" || a.db == ":memory:" || strings.Contains(a.db, "://") || strings.Contains(a.db, "password="):
		return cli.Usage(errors.New("--db: give the name of a file, or a postgres:// URL"))
	}
	return nil
}

func (a *app) addToken(ctx context.Context, name string) error {
	if err := tokens.CheckName(name); err != nil {
		return cli.Usage(err)
	}
	role := tokens.Client
	if a.operator {
		role = tokens.Operator
	}
	// Said aloud, since it may come of a mistyped --db.
	announce := func(db.Tx) error { fmt.Fprintf(a.stderr, "orderd: creating a new database, %s\n", a.db); return nil }
	return a.withDB(ctx, announce, func(d db.DB) error {
		var token string
		err := d.Write(func(tx db.Tx) (err error) {
			token, err = tokens.Add(tx, name, role)
			return err
		})
		if err == nil {
			_, err = fmt.Fprintln(a.stdout, token)
		}
		return err
	})
}

func (a *app) listTokens(d db.DB) error {
	all, err := tokens.List(d)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ID\tNAME\tROLE\tCREATED")
	for _, t := range all {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", t.ID, t.Name, t.Role, t.CreatedAt.RFC3339())
	}
	return table.Flush()
}

func (a *app) revokeToken(ctx context.Context, id string) error {
	return a.withDB(ctx, nil, func(d db.DB) error {
		return d.Write(func(tx db.Tx) error { return tokens.Revoke(tx, id) })
	})
}

func (a *app) backup(ctx context.Context, dest string) error {
	if err := a.requireFile(); err != nil {
		return err
	}
	d, err := sqlite.Open(a.db, sqliteOptions(a.now, nil))
	if err != nil {
		return err
	}
	return errors.Join(d.Backup(ctx, dest), d.Close())
}

func (a *app) copy(ctx context.Context, dest string) error {
	if err := a.requireFile(); err != nil {
		return err
	}
	if !postgres.IsURL(dest) {
		return cli.Usage(errors.New("DEST must be a postgres:// URL; to copy to a file, use orderd backup"))
	}
	return sqlite.ReadAlone(a.db, sqliteOptions(a.now, nil), func(source db.Reader) error {
		rows, err := postgres.Copy(ctx, source, dest, cli.Progress(a.stderr))
		if err == nil {
			fmt.Fprintf(a.stdout, "Copied %d rows. Serve from PostgreSQL now, and not from %s again.\n", rows, a.db)
		}
		return err
	})
}

func (a *app) check(ctx context.Context) error {
	if a.target.Given() {
		if err := a.target.Load(); err != nil {
			return cli.Usage(err)
		}
		return a.report(ctx, a.target)
	}
	dir, err := os.MkdirTemp("", "orderd-check-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	a.db, a.ttl = filepath.Join(dir, "orderd.db"), 2*time.Second
	var first, second string
	twoClients := func(tx db.Tx) (err error) {
		if first, err = tokens.Add(tx, "first", tokens.Client); err == nil {
			second, err = tokens.Add(tx, "second", tokens.Client)
		}
		return err
	}
	return a.withDB(ctx, twoClients, func(d db.DB) error {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		serving, stop := context.WithCancel(ctx)
		stopped := make(chan error)
		go func() { stopped <- newServer(d, a.ttl, a.now, zerolog.Nop()).run(serving, l, zerolog.Nop()) }()
		err = a.report(ctx, check.Orderd("http://"+l.Addr().String(), first, second, a.ttl))
		stop()
		return errors.Join(err, <-stopped)
	})
}

func (a *app) report(ctx context.Context, target check.Target) error {
	report, err := check.Run(ctx, target)
	if err != nil {
		return err
	}
	write := report.WriteText
	if a.json {
		write = report.WriteJSON
	}
	return errors.Join(write(a.stdout, a.verbose), report.Err())
}

func (a *app) version(string) error {
	version := "(unknown)"
	if info, ok := debug.ReadBuildInfo(); ok {
		version = info.Main.Version
	}
	_, err := fmt.Fprintf(a.stdout, "orderd %s, database format %d, %s %s/%s\n",
		version, db.Format, runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
