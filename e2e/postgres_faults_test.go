//go:build unix

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

// cable is a server's way to the database. Once it is cut, nothing passes, and
// neither end is told.
type cable struct {
	cutAt atomic.Int64 // if set, it is cut this many percent into the next order
	cut   atomic.Bool
}

func (c *cable) requests(to io.Writer) io.Writer {
	return writerFunc(func(p []byte) (int, error) {
		if c.cut.Load() {
			return len(p), nil
		}
		percent := int(c.cutAt.Load())
		if percent == 0 || !bytes.Contains(p, []byte(`"metadata":{"key":`)) {
			return to.Write(p)
		}
		_, err := to.Write(p[:len(p)*percent/100])
		c.cut.Store(true)
		return len(p), err
	})
}

// fleet is the servers that a load balancer would send requests to.
type fleet struct {
	d *deployment

	mu      sync.Mutex
	servers [3]*server
	cables  [3]*cable
}

// replace starts a new server in place i.
func (f *fleet) replace(i int) {
	c := new(cable)
	s := f.d.serveThrough(c.requests, untouched)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.servers[i] = s
	f.cables[i] = c
}

// caller takes the servers in turn, and skips one that is cut off.
func (f *fleet) caller(turn int) apitest.Caller {
	f.mu.Lock()
	defer f.mu.Unlock()
	i := turn % len(f.servers)
	if f.cables[i].cut.Load() {
		i = (i + 1) % len(f.servers)
	}
	return f.servers[i].client
}

// sendUntil calls send again and again until ctx ends. It does not wait long for a
// server that is cut off; all counts the calls that are still under way.
func (f *fleet) sendUntil(ctx context.Context, all *sync.WaitGroup, send func(c apitest.Caller, n int)) {
	all.Go(func() {
		for n := 0; ctx.Err() == nil; n++ {
			answered := make(chan struct{})
			all.Go(func() {
				defer close(answered)
				send(f.caller(n), n)
			})
			select {
			case <-answered:
			case <-time.After(200 * time.Millisecond):
			}
			time.Sleep(10 * time.Millisecond) // so that there is no backlog to deliver
		}
	})
}

// follower reads a client's feed, and notes how often it has seen each order.
type follower struct {
	mu   sync.Mutex
	seen map[string]int
}

func (r *follower) follow(ctx context.Context, f *fleet) {
	cursor := ""
	for turn := 0; ctx.Err() == nil; turn++ {
		got := f.caller(turn).Get("/events?limit=500&wait=1&cursor=" + cursor)
		var page struct {
			Data []apitest.Event
			Next string
		}
		if got.Status != 200 || json.Unmarshal([]byte(got.Body), &page) != nil {
			continue
		}
		cursor = page.Next
		r.mu.Lock()
		for _, e := range page.Data {
			r.seen[e.Data.ID]++
		}
		r.mu.Unlock()
	}
}

// missing counts the acknowledged orders that the feed's reader lacks, and that the receiver does.
func missing(d *deployment, reader *follower, receiver *office) (unread, undelivered int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	reader.mu.Lock()
	defer reader.mu.Unlock()
	receiver.mu.Lock()
	defer receiver.mu.Unlock()
	for _, answer := range d.sent {
		if answer.Status != 201 {
			continue
		}
		id := answer.Field("id")
		if reader.seen[id] == 0 {
			unread++
		}
		if len(receiver.acted[id]) == 0 {
			undelivered++
		}
	}
	return unread, undelivered
}

// The seed picks the faults. ORDERD_TEST_SEED gives another.
func TestEveryAcknowledgedEventArrivesSoonAfterTheLastFault(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	const faults, bound = 5, 10 * time.Second
	seed, _ := strconv.ParseUint(os.Getenv("ORDERD_TEST_SEED"), 10, 64)
	t.Logf("seed %d", seed)
	dice := rand.New(rand.NewPCG(seed, 0))

	d, receiver := deploy(t, pgtest.URL(t)), newOffice(t)
	receiver.subscribe(d, "hq", receiver.url)
	bobsToken := output(t, orderd(t, "token", "add", "--db", d.db, "bob"))
	f := &fleet{d: d}
	for i := range f.servers {
		f.replace(i)
	}
	f.servers[0].operator.Put("/admin/accounts/bob", `{"open":false}`).Want(200)

	var clients sync.WaitGroup
	defer clients.Wait()
	reading, stopReading := context.WithCancel(t.Context())
	defer stopReading()
	sending, stopSending := context.WithCancel(reading)
	defer stopSending()

	reader := &follower{seen: map[string]int{}}
	clients.Go(func() { reader.follow(reading, f) })
	for worker := range 2 {
		f.sendUntil(sending, &clients, func(c apitest.Caller, n int) { d.send(c, fmt.Sprint(worker, "-", n)) })
	}
	f.sendUntil(sending, &clients, func(bob apitest.Caller, n int) {
		bob.Token = bobsToken
		if a := bob.Post("/orders", fmt.Sprint(n), apitest.Order); a.Err == nil && a.Status != 422 && a.Status != 503 {
			t.Errorf("an order on a closed account got %v", a)
		}
	})

	var lastFault time.Time
	var cutOff []*server
	for range faults {
		d.awaitAcks(10 + dice.IntN(20))
		i := dice.IntN(len(f.servers))
		if dice.IntN(3) == 0 {
			t.Logf("server %d is killed", i)
			f.servers[i].kill()
		} else {
			percent := 50 + dice.Int64N(50)
			t.Logf("server %d is cut off %d%% into an order", i, percent)
			f.cables[i].cutAt.Store(percent)
			apitest.Eventually(t, "the cable is cut", f.cables[i].cut.Load)
			cutOff = append(cutOff, f.servers[i])
		}
		lastFault = time.Now()
		f.replace(i)
	}
	d.awaitAcks(10)
	stopSending()

	for {
		unread, undelivered := missing(d, reader, receiver)
		if unread+undelivered == 0 {
			break
		}
		if time.Since(lastFault) > bound {
			t.Fatalf("%s after the last fault, the feed lacks %d of %d orders, and the receiver %d", bound, unread, d.acked.Load(), undelivered)
		}
		time.Sleep(20 * time.Millisecond)
	}
	t.Logf("all %d orders had arrived %s after the last fault", d.acked.Load(), time.Since(lastFault))

	for _, s := range cutOff {
		s.kill()
	}
	stopReading()
	clients.Wait()
	for id, times := range reader.seen {
		if times != 1 {
			t.Errorf("the feed showed %s %d times", id, times)
		}
	}
	d.audit(f.servers[0])
	receiver.audit(f.servers[0])
}
