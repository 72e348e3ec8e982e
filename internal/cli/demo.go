package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/observe"
	"orderd/internal/web"
)

const (
	demoWindow = 20 * time.Second // short enough to watch a key expire
	demoStop   = time.Second      // there is nothing to lose by a quick stop
)

func (p *Program) demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Serve a throwaway database, and print a link to its page.",
		Long: "The link signs you in as the clients alice and bob, and as an operator. Keys last 20 seconds.\n" +
			"Ctrl-C stops the demo and deletes its data.",
	}
	addr := cmd.Flags().String("addr", "127.0.0.1:0", "listen on this `address`, HOST:PORT; port 0 is any free one")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if strings.HasPrefix(*addr, "unix:") {
			return usage(errors.New("--addr: a browser cannot open a socket; give HOST:PORT"))
		}
		address, err := web.ParseAddress(*addr)
		if err != nil {
			return usage(err)
		}
		return p.demo(cmd.Context(), address)
	}
	return cmd
}

// demo serves from a temporary folder, and deletes that afterwards.
func (p *Program) demo(ctx context.Context, address web.Address) error {
	// While these signals are caught, not even a second one can skip the cleanup.
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	catch(syscall.SIGPIPE)

	log, err := observe.NewLog(p.Stderr, "info", "auto")
	if err != nil {
		return err
	}
	defer log.Flush()

	dir, err := os.MkdirTemp("", "orderd-demo-")
	if err != nil {
		return err
	}
	timeouts := web.DefaultTimeouts()
	timeouts.Stop = demoStop
	serveErr := p.serveDemo(ctx, Settings{
		Machine:  p.Machine,
		DB:       filepath.Join(dir, defaultDB),
		Address:  address,
		Timeouts: timeouts,
		TTL:      demoWindow,
		Log:      log,
	})
	removeErr := os.RemoveAll(dir)
	return errors.Join(serveErr, removeErr)
}

// serveDemo serves a new database and prints the link to its page. If the link cannot
// be printed it stops, since nobody could sign in.
func (p *Program) serveDemo(ctx context.Context, s Settings) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	var fragment string
	s.Seed = func(tx db.Tx) error {
		var err error
		fragment, err = addDemoTokens(tx)
		return err
	}
	var linkErr error
	s.Ready = func(l net.Listener) {
		printed := s.Log.Show(p.Stdout, s.Address.URL(l)+"/#"+fragment+"\n")
		if !printed {
			linkErr = errors.New("the link could not be printed: stdout is closed or full")
			cancel()
			return
		}
		s.Log.Info().Msg("open the link in a browser; Ctrl-C stops the demo and deletes its data")
	}
	err := p.Serve(ctx, s)
	return errors.Join(err, linkErr)
}

// addDemoTokens returns the URL fragment that signs the page in with new tokens.
func addDemoTokens(tx db.Tx) (string, error) {
	alice, err := auth.Add(tx, "alice", auth.Client)
	if err != nil {
		return "", err
	}
	bob, err := auth.Add(tx, "bob", auth.Client)
	if err != nil {
		return "", err
	}
	operator, err := auth.Add(tx, "operator", auth.Operator)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("client=%s&other=%s&operator=%s&demo=1", alice, bob, operator), nil
}
