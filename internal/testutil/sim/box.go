package sim

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"orderd/internal/cli"
	"orderd/internal/db"
	"orderd/internal/host"
	"orderd/internal/observe"
	"orderd/internal/web"
)

// box is orderd as it is installed, and its operator.
type box struct {
	*life
	program  cli.Program
	computer *computer
	file     string

	ttl, retain, retainOpen time.Duration
	expects, proxied        bool
	client, operator        string // tokens

	port  *listener
	cease context.CancelFunc // the server
	done  chan struct{}
}

func newBox(l *life, program cli.Program, dir string) *box {
	b := &box{life: l, program: program, file: filepath.Join(dir, "data", "orderd.db")}
	b.computer = newComputer(l, filepath.Dir(b.file))
	b.ttl = l.dice.between(5*time.Minute, 15*time.Minute)
	if l.dice.chance(0.8) {
		b.retain, b.retainOpen = l.dice.between(b.ttl, 3*b.ttl), l.dice.between(b.ttl, 3*b.ttl)
	}
	b.expects = l.dice.chance(0.5)
	b.proxied = l.receiver.caFile != "" && l.dice.chance(0.6)
	b.program.Getenv = func(string) string { return "" }
	b.program.Machine = b.computer.machine()
	return b
}

func (l *life) must(err error) {
	if err != nil {
		l.t.Fatal(err)
	}
}

func (b *box) install() {
	b.tell("a box with --ttl %s --retain %s --retain-open %s", b.ttl, b.retain, b.retainOpen)
	b.tell("it sends to %s over a link with %v; proxy: %v; --expect: %v", b.receiver.url, b.link.usual, b.proxied, b.expects)
	b.must(os.Mkdir(filepath.Dir(b.file), 0o700))
	b.client, b.operator = b.command("token", "add", "shop"), b.command("token", "add", "--operator", "ops")
	b.addDestination()
	b.start()
}

func (b *box) addDestination() {
	args := []string{"destination", "add", "hq", b.receiver.url}
	if b.expects {
		args = append(args, "--expect", "OK {id}")
	}
	if b.receiver.caFile != "" {
		args = append(args, "--ca", b.receiver.caFile)
	}
	b.command(args...)
}

// command runs orderd with arguments, which must succeed.
func (b *box) command(args ...string) string {
	var stdout, stderr strings.Builder
	p := b.program
	p.Stdout, p.Stderr = &stdout, &stderr
	if cli.Main(b.ended, append(args, "--db", b.file), &p) != 0 {
		b.fail("commands", "orderd %s: %s", strings.Join(args, " "), &stderr)
		b.wait(0)
	}
	return strings.TrimSpace(stdout.String())
}

func (b *box) start() {
	log, err := observe.NewLog(io.Discard, "error", "json")
	b.must(err)
	address, err := web.ParseAddress("127.0.0.1:8080")
	b.must(err)
	b.computer.running = true
	var ctx context.Context
	ctx, b.cease = context.WithCancel(context.Background())
	b.port, b.done = newListener(b.ended), make(chan struct{})
	ready, done := make(chan struct{}), b.done
	settings := cli.Settings{
		Machine: b.connect(b.program.Machine, b.port), DB: b.file, Seed: func(db.Tx) error { return nil },
		Address: address, Timeouts: web.DefaultTimeouts(), Ready: func(net.Listener) { close(ready) },
		TTL: b.ttl, Retain: b.retain, RetainOpen: b.retainOpen, Log: log,
	}
	go func() {
		defer close(done)
		defer log.Flush()
		if err := b.program.Serve(ctx, settings); err != nil {
			b.fail("serves", "the server has failed: %v", err)
		}
	}()
	select {
	case <-ready:
	case <-done:
	}
	b.wait(0)
}

// connect gives a server its network. Once port is closed, it can reach nothing.
func (b *box) connect(m host.Machine, port *listener) host.Machine {
	m.Listen = func(string, string) (net.Listener, error) { return port, nil }
	m.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		if port.open.Err() != nil {
			return nil, net.ErrClosed
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(port.open, cancel)()
		return b.link.dial(ctx, network, address)
	}
	m.Proxy = func(*http.Request) (*url.URL, error) {
		if !b.proxied {
			return nil, nil
		}
		return url.Parse("http://" + proxyAddress)
	}
	return m
}

// stop ends the server in good order.
func (b *box) stop() {
	if b.cease != nil {
		b.cease()
		<-b.done
		b.computer.running = false
	}
}

// crash leaves the files as they are at this instant.
func (b *box) crash() {
	b.wait(0)
	dir := filepath.Dir(b.file)
	b.must(os.CopyFS(dir+".crashed", os.DirFS(dir)))
	b.link.each(func(r *route) { r.cut() })
	b.stop()
	b.must(os.RemoveAll(dir))
	b.must(os.Rename(dir+".crashed", dir))
}

type answer struct {
	status   int
	body     string
	replayed bool
}

func (a answer) String() string { return fmt.Sprintf("%d %.200s", a.status, a.body) }

func (a answer) diskFull() bool { return a.status == 503 && strings.Contains(a.body, "disk") }

// call sends a request to the server, which must answer.
func (b *box) call(token, method, path, key, body string) answer {
	req, err := http.NewRequest(method, "http://box"+path, strings.NewReader(body))
	b.must(err)
	req.Header.Set("Authorization", "Bearer "+token)
	if key != "" {
		req.Header.Set("Idempotency-Key", key)
	}
	if strings.Contains(body, "\x80") {
		req.Header.Set("Content-Type", "application/json; charset=windows-1252")
	}
	ours, theirs := net.Pipe()
	defer ours.Close()
	b.port.offer(theirs)
	go req.Write(ours) //nolint:errcheck // then there is no answer either
	res, err := http.ReadResponse(bufio.NewReader(ours), req)
	b.must(err)
	defer res.Body.Close()
	text, err := io.ReadAll(res.Body)
	b.must(err)
	b.computer.checkDisk()
	return answer{res.StatusCode, string(text), res.Header.Get("Idempotent-Replayed") == "true"}
}

// standing is what the list says of the destination.
type standing struct {
	Waiting int
	Held    []struct{ ID string }
}

func (b *box) standing() standing {
	var list struct{ Data []standing }
	b.must(json.Unmarshal([]byte(b.call(b.operator, "GET", "/admin/destinations", "", "").body), &list))
	return list.Data[0]
}
