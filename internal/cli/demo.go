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
		Use: "demo", Short: "Serve a throwaway database, and print a link to its page.",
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

func (p *Program) demo(ctx context.Context, address web.Address) (err error) {
	log, err := observe.NewLog(p.Stderr, "info", "auto")
	if err != nil {
		return err
	}
	defer log.Flush()

	// While these are caught, not even a second one can skip the cleaning up.
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	catch(syscall.SIGPIPE)
	dir, err := os.MkdirTemp("", "orderd-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	s := Settings{Machine: p.Machine, DB: filepath.Join(dir, defaultDB), Address: address, Timeouts: web.DefaultTimeouts(), TTL: demoWindow, Log: log}
	s.Timeouts.Stop = demoStop
	var fragment string
	s.Seed = func(tx db.Tx) error {
		alice, aliceErr := auth.Add(tx, "alice", auth.Client)
		bob, bobErr := auth.Add(tx, "bob", auth.Client)
		operator, operatorErr := auth.Add(tx, "operator", auth.Operator)
		fragment = fmt.Sprintf("client=%s&other=%s&operator=%s&demo=1", alice, bob, operator)
		return errors.Join(aliceErr, bobErr, operatorErr)
	}
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var linkErr error
	s.Ready = func(l net.Listener) {
		if !log.Show(p.Stdout, address.URL(l)+"/#"+fragment+"\n") {
			linkErr = errors.New("the link could not be printed: stdout is closed or full")
			giveUp()
			return
		}
		log.Info().Msg("open the link in a browser; Ctrl-C stops the demo and deletes its data")
	}
	err = p.Serve(ctx, s)
	return errors.Join(err, linkErr)
}
