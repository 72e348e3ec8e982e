package simhost

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"orderd/internal/cli"
	"orderd/internal/db"
	"orderd/internal/host"
	"orderd/internal/observe"
	"orderd/internal/web"
)

// Server is the real orderd, installed on a simulated computer.
type Server struct {
	// Settings, which are read at each Start.
	TTL, Retain, RetainOpen time.Duration
	Log                     io.Writer // gets the lines of level error

	Link  *Link    // over which it dials; nil if it dials nothing
	Proxy *url.URL // through which its requests go, or nil

	Computer *Computer

	story   *Story
	program cli.Program
	dir     string
	port    atomic.Pointer[Listener] // nil while it is stopped
	stop    func()
}

// NewServer installs orderd in dir, which it creates. It gives program its
// machine, environment and output.
func NewServer(story *Story, program cli.Program, dir string) *Server {
	story.Must(os.Mkdir(dir, 0o700))
	return &Server{Log: io.Discard, Computer: NewComputer(dir), story: story, program: program, dir: dir}
}

func (s *Server) file() string { return filepath.Join(s.dir, "orderd.db") }

// machine is the computer with its network. Once online ends, it can dial nothing.
func (s *Server) machine(online context.Context) host.Machine {
	m := s.Computer.Machine()
	m.Proxy = http.ProxyURL(s.Proxy)
	m.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		if s.Link == nil || online.Err() != nil {
			return nil, net.ErrClosed
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		stop := context.AfterFunc(online, cancel)
		defer stop()
		return s.Link.Dial(ctx, network, address)
	}
	return m
}

// Run runs a command on the server's database, and returns its output.
func (s *Server) Run(args ...string) (string, error) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var stdout, stderr strings.Builder
	p := s.program
	p.Machine = s.machine(ctx)
	p.Getenv = func(string) string { return "" }
	p.Stdout = &stdout
	p.Stderr = &stderr
	if status := cli.Main(ctx, append(args, "--db", s.file()), &p); status != 0 {
		return "", fmt.Errorf("orderd %s: exit %d: %s", strings.Join(args, " "), status, &stderr)
	}
	return strings.TrimSpace(stdout.String()), nil
}

// Command is Run for a command that must succeed.
func (s *Server) Command(args ...string) string {
	output, err := s.Run(args...)
	if err != nil {
		s.story.Fatal("commands", "%v", err)
	}
	return output
}

// Running says whether the server has been started, and not stopped since.
func (s *Server) Running() bool { return s.port.Load() != nil }

// Start starts the server, and waits until it is ready.
func (s *Server) Start() {
	log, err := observe.NewLog(s.Log, "error", "json")
	s.story.Must(err)
	address, err := web.ParseAddress("127.0.0.1:8080")
	s.story.Must(err)

	port := NewListener(context.Background())
	machine := s.machine(port.open)
	machine.Listen = func(string, string) (net.Listener, error) { return port, nil }
	ready := make(chan struct{})
	settings := cli.Settings{
		Machine: machine, DB: s.file(), Seed: func(db.Tx) error { return nil },
		Address: address, Timeouts: web.DefaultTimeouts(), Ready: func(net.Listener) { close(ready) },
		TTL: s.TTL, Retain: s.Retain, RetainOpen: s.RetainOpen, Log: log,
	}

	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer log.Flush()
		defer port.Close()
		err := s.program.Serve(ctx, settings)
		if err != nil && !errors.Is(err, net.ErrClosed) { // Crash closes the port under it
			s.story.Fail("serves", "the server has failed: %v", err)
		}
	}()
	s.port.Store(port)
	s.stop = func() {
		cancel()
		<-done
	}
	select {
	case <-ready:
	case <-done:
	}
	s.story.Wait(0)
}

// Stop ends the server in good order, if it runs.
func (s *Server) Stop() {
	if s.Running() {
		s.port.Store(nil)
		s.stop()
	}
}

// Crash ends the server and leaves its files as they are at this instant. Nothing
// more gets out over its own link, or over the inbound ones.
func (s *Server) Crash(inbound ...*Link) {
	image := s.dir + ".crashed"
	s.SaveImage(image)
	s.port.Load().Close()
	if s.Link != nil {
		s.Link.Reset()
	}
	for _, link := range inbound {
		link.Reset()
	}
	s.Stop()
	s.story.Must(os.RemoveAll(s.dir))
	s.story.Must(os.Rename(image, s.dir))
}

// SaveImage copies the server's files to a new folder, as a snapshot of its disk would.
func (s *Server) SaveImage(dir string) {
	s.story.Wait(0)
	s.story.Must(os.CopyFS(dir, os.DirFS(s.dir)))
}

// LoadImage replaces the files of a stopped server with a saved image.
func (s *Server) LoadImage(dir string) {
	s.story.Must(os.RemoveAll(s.dir))
	s.story.Must(os.CopyFS(s.dir, os.DirFS(dir)))
}

// Accept gives the server a connection, or closes that if the server is stopped.
func (s *Server) Accept(c net.Conn) {
	port := s.port.Load()
	if port == nil {
		c.Close()
		return
	}
	port.Offer(c)
}

// Answer is a response.
type Answer struct {
	Status   int
	Body     string
	Replayed bool
}

func (a Answer) String() string { return fmt.Sprintf("%d %.400s", a.Status, a.Body) }

// DiskFull says whether the request was refused for lack of room.
func (a Answer) DiskFull() bool {
	return a.Status == http.StatusServiceUnavailable && strings.Contains(a.Body, "disk")
}

// Call sends a request from the same computer, with an idempotency key unless
// that is "". The server must answer.
func (s *Server) Call(token, method, path, key, body string) Answer {
	req, err := http.NewRequest(method, "http://localhost"+path, strings.NewReader(body))
	s.story.Must(err)
	req.Header.Set("Authorization", "Bearer "+token)
	if key != "" {
		req.Header.Set("Idempotency-Key", key)
	}
	if strings.Contains(body, "\x80") { // the euro sign of that charset, and no UTF-8
		req.Header.Set("Content-Type", "application/json; charset=windows-1252")
	}

	ours, theirs := net.Pipe()
	defer ours.Close()
	s.Accept(theirs)
	go req.Write(ours) //nolint:errcheck // then there is no answer either
	res, err := http.ReadResponse(bufio.NewReader(ours), req)
	s.story.Must(err)
	defer res.Body.Close()
	text, err := io.ReadAll(res.Body)
	s.story.Must(err)

	// The files are on a real disk, which does not refuse what the simulated one would.
	if used, size := s.Computer.Disk(); used > size {
		s.story.Fail("disk", "the files have %d bytes, which is more than the disk", used)
	}
	return Answer{Status: res.StatusCode, Body: string(text), Replayed: res.Header.Get("Idempotent-Replayed") == "true"}
}
