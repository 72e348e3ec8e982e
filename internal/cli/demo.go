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

	"orderd/internal/db"
	"orderd/internal/observe"
	"orderd/internal/tokens"
	"orderd/internal/web"
)

const (
	freeLoopbackPort = "127.0.0.1:0"
	demoWindow       = 20 * time.Second // short enough to watch a key expire
	throwawayStop    = time.Second      // there is nothing to lose by a quick stop
)

func (p *Program) demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "demo", Short: "Serve a throwaway database, and print a link to its page.",
		Long: "The link signs you in as the clients alice and bob, and as an operator. Keys last 20 seconds.\n" +
			"Ctrl-C stops the demo and deletes its data.",
	}
	addr := cmd.Flags().String("addr", freeLoopbackPort, "listen on this `address`, HOST:PORT; port 0 is any free one")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if strings.HasPrefix(*addr, "unix:") {
			return usage(errors.New("--addr: a browser cannot open a socket; give HOST:PORT"))
		}
		address, err := web.ParseAddress(*addr)
		if err != nil {
			return usage(err)
		}
		log, err := observe.NewLog(p.Stderr, "info", "auto")
		if err != nil {
			return err
		}
		defer log.Flush()

		// While these are caught, not even a second one can skip the cleaning up.
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		catch(syscall.SIGPIPE)
		return p.withThrowaway(ctx, Settings{Address: address, TTL: demoWindow, Log: log}, func(ctx context.Context, t throwaway) error {
			if !log.Show(p.Stdout, fmt.Sprintf("%s/#client=%s&other=%s&operator=%s&demo=1\n", t.url, t.alice, t.bob, t.operator)) {
				return errors.New("the link could not be printed: stdout is closed or full")
			}
			log.Info().Msg("open the link in a browser; Ctrl-C stops the demo and deletes its data")
			<-ctx.Done()
			return nil
		})
	}
	return cmd
}

// throwaway is a running server whose database will be deleted, and its tokens.
type throwaway struct{ url, alice, bob, operator string }

// withThrowaway serves a new database for as long as use runs. The context that
// use is given also ends if the server fails.
func (p *Program) withThrowaway(ctx context.Context, s Settings, use func(context.Context, throwaway) error) (err error) {
	dir, err := os.MkdirTemp("", "orderd-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	var t throwaway
	s.DB = filepath.Join(dir, defaultDB)
	s.Seed = func(tx db.Tx) error {
		var errs [3]error
		t.alice, errs[0] = tokens.Add(tx, "alice", tokens.Client)
		t.bob, errs[1] = tokens.Add(tx, "bob", tokens.Client)
		t.operator, errs[2] = tokens.Add(tx, "operator", tokens.Operator)
		return errors.Join(errs[:]...)
	}
	s.Timeouts = web.DefaultTimeouts()
	s.Timeouts.Stop = throwawayStop
	ready, stopped := make(chan struct{}), make(chan error)
	s.Ready = func(l net.Listener) {
		t.url = s.Address.URL(l)
		close(ready)
	}

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		err := p.Serve(ctx, s)
		stop()
		stopped <- err
	}()
	select {
	case err := <-stopped:
		return err
	case <-ready:
	}
	err = use(ctx, t)
	stop()
	return errors.Join(err, <-stopped)
}
