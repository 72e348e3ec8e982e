package sim

import (
	"encoding/json"
	"net/url"
	"path/filepath"
	"time"

	"orderd/internal/cli"
	"orderd/internal/testutil/simhost"
)

const smallDisk = 16 << 20

// box is orderd as it is installed, and its operator.
type box struct {
	*life
	*simhost.Server
	clock *clock

	expects, proxied bool
	client, operator string // tokens
}

func newBox(l *life, program cli.Program, dir string) *box {
	b := &box{life: l, Server: simhost.NewServer(l.Story, program, filepath.Join(dir, "data"))}
	b.clock = &clock{server: b.Server, story: l.Story, written: time.Now()}
	b.Link = l.link
	b.TTL = l.dice.Between(5*time.Minute, 15*time.Minute)
	if l.dice.Chance(0.8) {
		b.Retain = l.dice.Between(b.TTL, 3*b.TTL)
		b.RetainOpen = l.dice.Between(b.TTL, 3*b.TTL)
	}
	b.expects = l.dice.Chance(0.5)
	b.proxied = l.receiver.caFile != "" && l.dice.Chance(0.6)
	if b.proxied {
		b.Proxy = &url.URL{Scheme: "http", Host: proxyAddress}
	}
	return b
}

func (b *box) install() {
	b.Tell("a box with --ttl %s --retain %s --retain-open %s", b.TTL, b.Retain, b.RetainOpen)
	b.Tell("it sends to %s over a link with %v; proxy: %v; --expect: %v", b.receiver.url, b.usualLink, b.proxied, b.expects)
	b.client = b.Command("token", "add", "shop")
	b.operator = b.Command("token", "add", "--operator", "ops")
	b.addDestination()
	b.Start()
}

func (b *box) addDestination() {
	args := []string{"destination", "add", "hq", b.receiver.url}
	if b.expects {
		args = append(args, "--expect", "OK {id}")
	}
	if b.receiver.caFile != "" {
		args = append(args, "--ca", b.receiver.caFile)
	}
	b.Command(args...)
}

func (b *box) diskNearlyFull() bool {
	used, size := b.Computer.Disk()
	return used > size/2
}

// standing is what the list says of the destination.
type standing struct {
	Waiting int
	Held    []struct{ ID string }
}

func (b *box) standing() standing {
	var list struct{ Data []standing }
	b.Must(json.Unmarshal([]byte(b.Call(b.operator, "GET", "/admin/destinations", "", "").Body), &list))
	return list.Data[0]
}
