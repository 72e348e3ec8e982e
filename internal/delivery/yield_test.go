package delivery

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/testutil/apitest"
)

// network is what one server finds when it dials the receiver.
type network struct {
	answer atomic.Pointer[string] // the status line and headers; nil if nothing listens
	dials  atomic.Int64
}

func (n *network) dial(context.Context, string, string) (net.Conn, error) {
	n.dials.Add(1)
	answer := n.answer.Load()
	if answer == nil {
		return nil, errors.New("no route to host")
	}
	ours, theirs := net.Pipe()
	go func() {
		defer theirs.Close()
		req, err := http.ReadRequest(bufio.NewReader(theirs))
		if err != nil {
			return
		}
		_, _ = io.Copy(io.Discard, req.Body)
		_, _ = io.WriteString(theirs, "HTTP/1.1 "+*answer+"\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
	}()
	return ours, nil
}

// withServers runs test in virtual time, with n servers on one database. The first
// holds the lease, and none can reach the receiver yet.
func withServers(t *testing.T, n int, test func(t *testing.T, b *box, networks []*network)) {
	apitest.SkipIfShort(t)
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		b := newBoxWithoutDestination(t, openSQLite(t))
		b.addDestination("http://hq.test")
		var networks []*network
		for i := range n {
			network := new(network)
			networks = append(networks, network)
			s := b.service(string(rune('A' + i)))
			s.period = time.Second
			s.machine.Dial = network.dial
			s.machine.Proxy = http.ProxyURL(nil)
			b.run(s)
			synctest.Wait()
		}
		test(t, b, networks)
	})
}

func TestAServerThatCannotReachTheReceiverLetsAnotherTryWithinThreeMinutes(t *testing.T) {
	answers := map[string]*string{
		"no answer":                nil,
		"a proxy's error":          new("502 Bad Gateway"),
		"a wrong proxy password":   new("407 Proxy Authentication Required"),
		"a network that is closed": new("511 Network Authentication Required"),
	}
	for name, answer := range answers {
		t.Run(name, func(t *testing.T) {
			withServers(t, 2, func(t *testing.T, b *box, networks []*network) {
				networks[0].answer.Store(answer)
				networks[1].answer.Store(new("200 OK"))
				b.emit(many("a", 10)...)
				time.Sleep(3 * time.Minute)
				if s := b.status(); s.Waiting != 0 || b.row().holder != "B" {
					t.Errorf("%d wait, and %q has the lease", s.Waiting, b.row().holder)
				}
			})
		})
	}
}

func TestTheLeaseComesRoundToTheOneServerThatCanReachTheReceiver(t *testing.T) {
	withServers(t, 3, func(t *testing.T, b *box, networks []*network) {
		networks[2].answer.Store(new("200 OK"))
		b.emit("a.created")
		time.Sleep(2 * 3 * time.Minute)
		if s := b.status(); s.Waiting != 0 {
			t.Errorf("the event waits, and %q has the lease", b.row().holder)
		}
	})
}

func TestPassingTheLeaseRoundDoesNotFloodAReceiverThatIsDown(t *testing.T) {
	withServers(t, 2, func(t *testing.T, b *box, networks []*network) {
		dials := func() int64 { return networks[0].dials.Load() + networks[1].dials.Load() }
		b.emit(many("a", 10)...)
		time.Sleep(5 * time.Minute)
		before := dials()
		time.Sleep(10 * time.Minute)
		if n := dials() - before; n > 16 {
			t.Errorf("%d requests in ten minutes", n)
		}

		for _, network := range networks {
			network.answer.Store(new("200 OK"))
		}
		time.Sleep(2 * time.Minute)
		if s := b.status(); s.Waiting != 0 {
			t.Errorf("%d still wait", s.Waiting)
		}
	})
}

func TestAServerThatIsToldToWaitKeepsTheLease(t *testing.T) {
	withServers(t, 2, func(t *testing.T, b *box, networks []*network) {
		networks[0].answer.Store(new("429 Too Many Requests\r\nRetry-After: 600"))
		b.emit("a.created")
		time.Sleep(5 * time.Minute)
		first := networks[0].dials.Load()
		second := networks[1].dials.Load()
		if first != 1 || second != 0 {
			t.Errorf("the servers made %d and %d requests", first, second)
		}
	})
}
