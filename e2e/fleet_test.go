//go:build unix

package e2e

import (
	"bytes"
	"cmp"
	cryptorand "crypto/rand"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

var fleetKills = flag.Int("fleet-kills", 8, "how often TestAFleetDeliversEverythingOnceThroughKillsAndABadLink kills a box")

// uplink is a proxy to an office. Until it is mended it drops requests and
// answers, delays them, and now and then goes away. A few events it never lets
// through, so that every kill leaves some undelivered behind others that are.
type uplink struct {
	url       string
	mended    atomic.Bool
	faults    atomic.Int64
	inTransit sync.WaitGroup
}

func newUplink(t *testing.T, to *office, seed uint64) *uplink {
	var (
		u         uplink
		mu        sync.Mutex
		random    = rand.New(rand.NewPCG(seed, 0))
		awayUntil time.Time
		proxy     *httptest.Server
	)
	client := apitest.NewHTTP(t, nil)
	proxy = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		path, header := r.URL.Path, r.Header.Clone()
		forward := func() int {
			req, _ := http.NewRequest("POST", to.url+path, bytes.NewReader(body))
			req.Header = header
			res, err := client.Do(req) //nolint:bodyclose // Read closes it
			return cmp.Or(apitest.Read(t, res, err).Status, 502)
		}
		mu.Lock()
		luck, lag := random.IntN(1000), time.Duration(random.IntN(40))*time.Millisecond
		away := time.Now().Before(awayUntil)
		if luck < 2 && !away {
			awayUntil = time.Now().Add(5 * lag)
		}
		mu.Unlock()
		switch {
		case err != nil:
		case !u.mended.Load() && crc32.ChecksumIEEE([]byte(header.Get("Webhook-Id")))%40 == 0:
			w.WriteHeader(500)
			return
		case u.mended.Load() || !away && luck >= 200:
			w.WriteHeader(forward())
			return
		case away:
		case luck < 2:
			go proxy.CloseClientConnections()
		case luck < 40: // the request is lost
		case luck < 80: // the answer is
			forward()
		case luck < 120: // it arrives after its sender has given up
			u.inTransit.Go(func() { time.Sleep(lag); forward() })
		case luck < 140:
			w.WriteHeader(502)
			return
		default:
			time.Sleep(lag)
			w.WriteHeader(forward())
			return
		}
		u.faults.Add(1)
		panic(http.ErrAbortHandler)
	}))
	proxy.Start()
	t.Cleanup(func() { proxy.Close(); u.inTransit.Wait() })
	u.url = proxy.URL
	return &u
}

// trade is what has been acknowledged to the clients: the events of each order.
type trade struct {
	mu     sync.Mutex
	events map[string][]string
	orders atomic.Int64
}

// run places orders at s and takes each through its life, until it is stopped.
func (tr *trade) run(s *server) (stop func()) {
	var stopped atomic.Bool
	var all sync.WaitGroup
	for range 2 {
		all.Go(func() {
			for ; !stopped.Load(); time.Sleep(5 * time.Millisecond) {
				order := s.client.Post("/orders", cryptorand.Text(), apitest.Order)
				if order.Status != 201 {
					continue
				}
				acknowledged := []string{"order.created"}
				for _, status := range []string{"accepted", "filled"} {
					if s.operator.Put("/admin"+order.Location()+"/status", `{"status":"`+status+`"}`).Status != 200 {
						break
					}
					acknowledged = append(acknowledged, "order."+status)
				}
				tr.mu.Lock()
				tr.events[order.Field("id")] = acknowledged
				tr.mu.Unlock()
				tr.orders.Add(1)
			}
		})
	}
	stop = func() { stopped.Store(true); all.Wait() }
	s.t.Cleanup(stop)
	return stop
}

func (tr *trade) awaitOrders(t *testing.T, n int64) {
	goal := tr.orders.Load() + n
	apitest.Eventually(t, "orders are acknowledged", func() bool { return tr.orders.Load() >= goal })
}

// audit demands that o has acted on all that was acknowledged.
func (tr *trade) audit(o *office) {
	whole := 0
	o.with(func() {
		for id, want := range tr.events {
			if got := o.acted[id]; len(got) < len(want) || !slices.Equal(got[:len(want)], want) {
				o.t.Fatalf("%s was acknowledged as %v, but the office acted on %v", id, want, got)
			}
			whole += len(want) / 3
		}
	})
	if whole == 0 {
		o.t.Fatal("no order had several events, so their order was not tried")
	}
}

func TestAFleetDeliversEverythingOnceThroughKillsAndABadLink(t *testing.T) {
	t.Parallel()
	const boxes, perRound = 3, 60 // new databases keep each audit short
	for done := 0; done < *fleetKills; done += perRound {
		t.Run(fmt.Sprint("from ", done), func(t *testing.T) {
			o := newOffice(t)
			link := newUplink(t, o, uint64(done))
			tr := &trade{events: map[string][]string{}}
			fleet := make([]*deployment, boxes)
			servers := make([]*server, boxes)
			stops := make([]func(), boxes)
			for i := range fleet {
				fleet[i] = deploySQLite(t)
				o.subscribe(fleet[i], fmt.Sprint("box", i), link.url)
				servers[i] = fleet[i].serve()
				stops[i] = tr.run(servers[i])
			}
			random := rand.New(rand.NewPCG(uint64(done), 1))
			for range min(perRound, *fleetKills-done) {
				tr.awaitOrders(t, 1+random.Int64N(10))
				time.Sleep(time.Duration(random.IntN(100_000)) * time.Microsecond)
				i := random.IntN(boxes)
				servers[i].kill()
				stops[i]()
				servers[i] = fleet[i].serve()
				stops[i] = tr.run(servers[i])
			}
			apitest.Eventually(t, "the link has done harm", func() bool {
				_, repeats := o.counts()
				return repeats > 0 && link.faults.Load() > 10
			})
			for _, stop := range stops {
				stop()
			}
			link.mended.Store(true)
			o.audit(servers...)
			tr.audit(o)
		})
	}
}

// twoServers returns two on one database, of which the first is the sender.
func twoServers(t *testing.T, d *deployment) (o *office, link *uplink, sender, other *server) {
	o = newOffice(t)
	link = newUplink(t, o, 1)
	o.subscribe(d, "hq", link.url)
	sender = d.serve()
	stop := d.load(sender)
	o.awaitEvents(1)
	stop()
	return o, link, sender, d.serve()
}

func TestAnotherServerTakesOverFromASenderThatIsKilled(t *testing.T) {
	t.Parallel()
	o, link, sender, other := twoServers(t, deploy(t, pgtest.URL(t)))
	tr := &trade{events: map[string][]string{}}
	stopOne, stopOther := tr.run(sender), tr.run(other)
	o.awaitEvents(200)
	if other.hasDelivered("hq") {
		t.Error("both servers send")
	}
	sender.kill()
	tr.awaitOrders(t, 30)
	stopOne()
	stopOther()
	apitest.Eventually(t, "the other sends", func() bool { return other.hasDelivered("hq") })
	link.mended.Store(true)
	o.audit(other)
	tr.audit(o)
}

func TestASenderThatIsFrozenAndThawedSendsNoMore(t *testing.T) {
	t.Parallel()
	o, link, sender, other := twoServers(t, deploy(t, pgtest.URL(t)))
	tr := &trade{events: map[string][]string{}}
	stop := tr.run(other)
	o.awaitEvents(200)
	sender.signal(syscall.SIGSTOP)
	tr.awaitOrders(t, 100) // which it will find when it wakes
	stop()
	apitest.Eventually(t, "the other sends", func() bool { return other.hasDelivered("hq") })
	link.mended.Store(true)
	o.audit(other)

	_, before := o.counts()
	sender.signal(syscall.SIGCONT)
	stop = tr.run(sender)
	tr.awaitOrders(t, 50)
	stop()
	o.audit(other)
	tr.audit(o)
	if _, after := o.counts(); after-before > 32 {
		t.Errorf("it sent %d events again, which is more than it can have had under way", after-before)
	}
}
