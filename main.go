// Orderd takes orders exactly once, however often they are sent. replay.go is
// the place to start reading; this file says what is opened, started and
// stopped, and in which order.
package main

import (
	"context"
	_ "embed"
	"errors"
	"io"
	stdlog "log"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"orderd/internal/cli"
	"orderd/internal/db"
	"orderd/internal/db/postgres"
	"orderd/internal/db/sqlite"
	"orderd/internal/delivery"
	"orderd/internal/host"
	"orderd/internal/observe"
	"orderd/internal/office"
	"orderd/internal/resource"
	"orderd/internal/retention"
	"orderd/internal/web"
)

//go:embed schema.sql
var schema string

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	stdlog.SetOutput(io.Discard) // Go's HTTP client would quote a receiver there, secrets and all
	os.Exit(run(ctx, os.Args[1:], os.Getenv, os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, getenv func(string) string, stdout, stderr io.Writer) int {
	return cli.Main(ctx, args, &cli.Program{
		Serve:   serve,
		Open:    open,
		Kinds:   kinds(),
		Machine: host.Real(),
		Environ: os.Environ(),
		Getenv:  getenv,
		Stdout:  stdout,
		Stderr:  stderr,
	})
}

// serve runs the server until ctx ends. It stops in the reverse of the order in
// which it starts: the requests, then the jobs, then the database.
func serve(ctx context.Context, s cli.Settings) (err error) {
	log := s.Log.Logger
	d, err := open(ctx, s.Machine, s.DB, s.Seed)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()

	srv := newServer(d, s.TTL, time.Now, log)
	deliveries := delivery.New(d, srv.Feed, s.Machine, log)
	srv.Observer.Collect(s.Log.Measure)
	srv.Observer.Collect(deliveries.Measure)
	srv.Observer.Collect(srv.Office.Measure)

	// The port opens after the database, so an open port means a ready server.
	l, err := s.Address.Listen(s.Machine)
	if err != nil {
		return err
	}
	defer l.Close()
	s.Ready(l)
	log.Info().Stringer("addr", l.Addr()).Stringer("ttl", s.TTL).Msg("listening")
	defer log.Info().Msg("stopped")

	// The background jobs outlive ctx, and go on until the last request is answered.
	var jobs sync.WaitGroup
	defer jobs.Wait()
	jobsCtx, stopJobs := context.WithCancel(context.WithoutCancel(ctx))
	defer stopJobs()

	policy := retention.Policy{Retain: s.Retain, RetainOpen: s.RetainOpen, Kinds: kinds()}
	jobs.Go(func() { s.Address.ReloadOn(jobsCtx, s.Hangups, log) })
	jobs.Go(func() { deliveries.Run(jobsCtx) })
	jobs.Go(func() { retention.Keys(s.TTL).Run(jobsCtx, d, srv.Observer.Swept) })
	jobs.Go(func() { policy.Run(jobsCtx, d, log) })
	if file, ok := d.(*sqlite.DB); ok {
		srv.Box = office.NewBox(d, kinds(), s.Machine, log)
		jobs.Go(func() { srv.Box.Run(jobsCtx) })
		jobs.Go(func() { file.Watch(jobsCtx, s.TTL, log) })
	}

	return web.Serve(ctx, l, web.AllowOrigins(s.Origins, srv.handler()), s.Timeouts, observe.Warnings(log))
}

// open opens a SQLite file or a postgres:// URL. If seed is nil, the database must
// exist already. Otherwise it is made if need be, and seed fills a new SQLite file.
func open(ctx context.Context, m host.Machine, name string, seed func(db.Tx) error) (db.DB, error) {
	if postgres.IsURL(name) {
		return postgres.Open(ctx, name, seed != nil)
	}
	return sqlite.Open(name, sqlite.Options{Schema: schema, Seed: seed, Now: m.Now, Boot: m.Boot, Room: m.Room, Commit: m.Commit})
}

func kinds() []resource.Kind { return []resource.Kind{orderKind(), withdrawalKind()} }
