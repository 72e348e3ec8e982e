package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os/exec"
	"time"
)

const (
	startTimeout = 2 * time.Minute // the command may have to compile
	deathTimeout = 3 * time.Second
	pollPause    = 5 * time.Millisecond
)

// server is the program under test, when the check is the one to run it.
type server struct {
	urls    []string // that the command serves
	command func() *exec.Cmd
	process *process // nil while it is down
}

// start returns once the server takes connections.
func (s *server) start(ctx context.Context) error {
	if s.listening(ctx) > 0 {
		return errors.New("something already answers at --url, so killing the --run command would prove nothing; stop it, or use another port")
	}
	var output tail
	cmd := s.command()
	cmd.Stdout = &output
	cmd.Stderr = &output
	started, err := startProcess(cmd)
	if err != nil {
		return fmt.Errorf("the server did not start: %w", err)
	}
	s.process = started

	timeout := time.After(startTimeout)
	for s.listening(ctx) < len(s.urls) {
		select {
		case <-time.After(pollPause):
		case <-ctx.Done():
			return errInterrupted
		case <-s.process.exited:
			return fmt.Errorf("the server ended (%s) before it answered at --url; it must stay in the foreground. It printed: %s", cmd.ProcessState, &output)
		case <-timeout:
			up := s.listening(ctx)
			s.stop()
			if up > 0 {
				return errors.New("the --run command serves only some of the --url; give one --run for each")
			}
			return fmt.Errorf("the server did not answer at --url within %s. It printed: %s", startTimeout, &output)
		}
	}
	return nil
}

// kill is stop, with proof that it was the server that died.
func (s *server) kill(ctx context.Context, timeout time.Duration) error {
	s.stop()
	start := time.Now()
	for s.listening(ctx) > 0 {
		if time.Since(start) > timeout {
			return errors.New("--url still answers after the kill, so the server is outside the process group of --run, as a daemon or a container is; stop it yourself, and have --run start it directly")
		}
		time.Sleep(pollPause)
	}
	return nil
}

func (s *server) stop() {
	if s.process != nil {
		s.process.kill()
		s.process = nil
	}
}

// listening says how many of the URLs take connections.
func (s *server) listening(ctx context.Context) int {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	n := 0
	for _, address := range s.urls {
		if conn, err := dial(ctx, address); err == nil {
			_ = conn.Close()
			n++
		}
	}
	return n
}

// dial connects to the host of a URL.
func dial(ctx context.Context, address string) (*net.TCPConn, error) {
	u, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	port := cmp.Or(u.Port(), u.Scheme) // "http" and "https" are names of ports too
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(u.Hostname(), port))
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}
