package sim

import (
	"context"
	"encoding/json"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"time"

	"orderd/internal/cli"
	"orderd/internal/host"
	"orderd/internal/testutil/simhost"
)

// box is orderd as it is installed, and its operator.
type box struct {
	*simhost.Server
	life    *life
	clock   *clock
	commits *commitFaults

	clientToken   string
	operatorToken string
}

func newBox(l *life, program cli.Program, dir string, needsRetention bool) *box {
	b := &box{life: l, commits: &commitFaults{dice: simhost.NewDice(l.seed, commitStream)}}
	serve := program.Serve
	program.Serve = func(ctx context.Context, settings cli.Settings) error {
		settings.Machine = b.extend(settings.Machine)
		return serve(ctx, settings)
	}
	b.Server = simhost.NewServer(l.Story, program, filepath.Join(dir, "data"))
	b.clock = &clock{server: b.Server, story: l.Story, written: time.Now()}
	b.Link = l.hq.link
	b.TTL = l.dice.Between(5*time.Minute, 15*time.Minute)
	if needsRetention || l.dice.Chance(0.8) {
		b.Retain = l.dice.Between(b.TTL, 3*b.TTL)
		b.RetainOpen = l.dice.Between(b.TTL, 3*b.TTL)
	}
	if l.hq.receiver.caFile != "" && l.dice.Chance(0.6) {
		b.Proxy = &url.URL{Scheme: "http", Host: proxyAddress}
	}
	return b
}

// extend gives the server's machine its faulty commits, and a direct link to a second
// destination. The machine comes with the link to hq.
func (b *box) extend(m host.Machine) host.Machine {
	m.Commit = b.commits.commit
	if len(b.life.destinations) == 1 {
		return m
	}
	second := b.life.destinations[1]
	dialHQ := m.Dial
	m.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		if name, _, _ := net.SplitHostPort(address); name == second.receiver.hostname {
			return second.link.Dial(ctx, network, address)
		}
		return dialHQ(ctx, network, address)
	}
	proxyToHQ := m.Proxy
	m.Proxy = func(req *http.Request) (*url.URL, error) {
		if req.URL.Hostname() == second.receiver.hostname {
			return nil, nil
		}
		return proxyToHQ(req)
	}
	return m
}

func (b *box) install() {
	b.life.Tell("a box with --ttl %s --retain %s --retain-open %s; proxy: %v", b.TTL, b.Retain, b.RetainOpen, b.Proxy)
	b.clientToken = b.Command("token", "add", "shop")
	b.operatorToken = b.Command("token", "add", "--operator", "ops")
	for _, d := range b.life.destinations {
		b.life.Tell("it sends to %s over a link with %v; --expect: %v", d.receiver.url, d.usualLink, d.expects)
		args := []string{"destination", "add", d.name, d.receiver.url}
		if d.expects {
			args = append(args, "--expect", "OK {id}")
		}
		if d.receiver.caFile != "" {
			args = append(args, "--ca", d.receiver.caFile)
		}
		d.receiver.verifier.addSecret(b.Command(args...))
	}
	b.Start()
}

// operate runs one of the commands for a destination, and returns its output.
func (b *box) operate(command string, d *destination, args ...string) string {
	args = append([]string{"destination", command, d.name}, args...)
	b.life.Tell("orderd %v", args)
	return b.Command(args...)
}

// crash ends the server at once, and breaks its connections.
func (b *box) crash() {
	var others []*simhost.Link
	for _, d := range b.life.destinations[1:] {
		others = append(others, d.link)
	}
	b.Crash(others...)
}

func (b *box) diskNearlyFull() bool {
	used, size := b.Computer.Disk()
	return used > size/2
}

// listed is what GET /admin/destinations says of one destination.
type listed struct {
	Name    string
	Waiting int
	Held    []struct{ ID string }
}

func (b *box) list(d *destination) listed {
	answer := b.Call(b.operatorToken, "GET", "/admin/destinations", "", "")
	var list struct{ Data []listed }
	b.life.Must(json.Unmarshal([]byte(answer.Body), &list))
	for _, entry := range list.Data {
		if entry.Name == d.name {
			return entry
		}
	}
	b.life.Fatal("list", "%s is not listed: %v", d.name, answer)
	return listed{}
}
