package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"orderd/internal/db"
	"orderd/internal/host"
	"orderd/internal/observe"
	"orderd/internal/web"
)

const defaultAddr = "127.0.0.1:8080"

// Settings are what a server runs with. They have been checked.
type Settings struct {
	Machine host.Machine

	DB   string            // a SQLite file or a postgres:// URL
	Seed func(db.Tx) error // runs in the transaction that creates a SQLite file; if nil, none is created

	Address  web.Address
	Timeouts web.Timeouts
	Origins  []string           // whose pages may call the API
	Ready    func(net.Listener) // is called once the port is open
	Hangups  <-chan os.Signal   // each asks for the TLS files to be read again

	TTL        time.Duration
	Retain     time.Duration // 0 keeps everything
	RetainOpen time.Duration // 0 keeps every unfinished object

	Log *observe.Log
}

// serveFlags are the settings as they were given.
type serveFlags struct {
	addr, db                string
	mustExist               bool
	ttl, retain, retainOpen duration
	idleTimeout             duration
	origins                 []string
	tlsCert, tlsKey         string
	logLevel, logFormat     string
}

func (p *Program) serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the server (the default command).",
		Long:  "With a new SQLite database it also makes the client \"default\", and writes its token to\norderd.token beside the database.",
	}
	given := serveFlags{
		ttl:         duration(24 * time.Hour),
		idleTimeout: duration(web.DefaultTimeouts().Idle),
	}
	f := cmd.Flags()
	f.StringVar(&given.addr, "addr", defaultAddr, "listen on this `address`: HOST:PORT or unix:PATH")
	dbFlag(cmd, &given.db)
	f.BoolVar(&given.mustExist, "must-exist", false, "exit if the database is missing or empty, rather than create one")
	f.Var(&given.ttl, "ttl", "how long a key is remembered, such as 90m, 72h or 30d")
	f.Var(&given.retain, "retain", "delete events and finished objects this long after their last change, once every destination has them")
	f.Var(&given.retainOpen, "retain-open", "the same for unfinished objects, if there is a destination; needs --retain")
	f.Var(&given.idleTimeout, "idle-timeout", "how long an idle connection is kept; behind a load balancer, give more than its own")
	f.StringSliceVar(&given.origins, "cors-origin", nil, "let pages from this `origin` call the API; repeat it, or use commas")
	f.StringVar(&given.tlsCert, "tls-cert", "", "serve HTTPS with the certificate chain in this PEM `file`; it is read again when it changes")
	f.StringVar(&given.tlsKey, "tls-key", "", "the certificate's private key, in a PEM `file`")
	f.StringVar(&given.logLevel, "log-level", "info", "the least `level` logged: debug, info, warn or error")
	f.StringVar(&given.logFormat, "log-format", "auto", "the log's `format`: json, text, or auto for text on a terminal")
	completeWith(cmd, "log-level", "debug", "info", "warn", "error")
	completeWith(cmd, "log-format", "auto", "json", "text")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return p.serve(cmd.Context(), given)
	}
	return cmd
}

func (p *Program) serve(ctx context.Context, given serveFlags) error {
	catch(syscall.SIGPIPE) // so that a closed log fails a write, rather than end the process
	hangups := catch(syscall.SIGHUP)

	s, err := p.settings(given)
	if err != nil {
		return err
	}
	defer s.Log.Flush()
	s.Hangups = hangups
	p.warnOfIgnoredURLs(s)

	if !given.mustExist {
		if err := p.welcomeFirstStart(&s); err != nil {
			return err
		}
	}
	if p.Getenv("GOGC") == "" {
		paceCollector(ctx)
	}
	return p.Serve(ctx, s)
}

// settings checks the flags, and turns them into Settings.
func (p *Program) settings(given serveFlags) (Settings, error) {
	log, logErr := observe.NewLog(p.Stderr, given.logLevel, given.logFormat)
	address, addrErr := web.ParseAddress(given.addr)
	origins, originErr := web.ParseOrigins(strings.Fields(strings.Join(given.origins, " "))) // spaces separate them too
	if err := errors.Join(logErr, addrErr, originErr, given.check()); err != nil {
		return Settings{}, usage(err)
	}
	if given.tlsCert != "" {
		if err := address.UseTLS(given.tlsCert, given.tlsKey); err != nil {
			return Settings{}, err
		}
	}
	if err := checkDB(given.db); err != nil {
		return Settings{}, err
	}
	timeouts := web.DefaultTimeouts()
	timeouts.Idle = time.Duration(given.idleTimeout)
	return Settings{
		Machine:    p.Machine,
		DB:         given.db,
		Address:    address,
		Timeouts:   timeouts,
		Origins:    origins,
		Ready:      func(net.Listener) {},
		TTL:        time.Duration(given.ttl),
		Retain:     time.Duration(given.retain),
		RetainOpen: time.Duration(given.retainOpen),
		Log:        log,
	}, nil
}

func (f *serveFlags) check() error {
	switch {
	case f.ttl < duration(time.Millisecond):
		return fmt.Errorf("--ttl %s: give at least 1ms, such as 24h", &f.ttl)
	case f.retain != 0 && f.retain < f.ttl:
		return fmt.Errorf("--retain %s is shorter than --ttl %s; give at least that", &f.retain, &f.ttl)
	case f.retainOpen != 0 && f.retain == 0:
		return errors.New("--retain-open needs --retain")
	case f.retainOpen != 0 && f.retainOpen < f.ttl:
		return fmt.Errorf("--retain-open %s is shorter than --ttl %s; give at least that", &f.retainOpen, &f.ttl)
	case f.idleTimeout < duration(time.Millisecond):
		return fmt.Errorf("--idle-timeout %s: give at least 1ms, such as 60s", &f.idleTimeout)
	case (f.tlsCert == "") != (f.tlsKey == ""):
		return errors.New("give both --tls-cert and --tls-key, or neither")
	}
	return nil
}

// completeWith tells shell completion the values of a flag.
func completeWith(cmd *cobra.Command, flag string, values ...string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
}

// catch keeps sig from ending the process, from now until it exits.
func catch(sig os.Signal) <-chan os.Signal {
	caught := make(chan os.Signal, 1)
	signal.Notify(caught, sig)
	return caught
}
