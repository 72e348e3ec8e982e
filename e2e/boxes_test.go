//go:build unix

package e2e

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

var officeKills = flag.Int("office-kills", 8, "how many servers TestKillsOfBoxesAndTheirOfficeLoseAndDoubleNothing kills, for each database")

func TestKillsOfBoxesAndTheirOfficeLoseAndDoubleNothing(t *testing.T) {
	t.Parallel()
	t.Run("SQLite", func(t *testing.T) {
		t.Parallel()
		killBoxesAndOffice(t, deploySQLite(t), 1)
	})
	t.Run("two servers on PostgreSQL", func(t *testing.T) {
		t.Parallel()
		killBoxesAndOffice(t, deploy(t, pgtest.URL(t)), 2)
	})
}

func killBoxesAndOffice(t *testing.T, head *deployment, servers int) {
	c := &company{t: t, answers: map[branchKey][]apitest.Answer{}, read: map[branchKey]bool{}}
	for range servers {
		c.office = append(c.office, supervise(head))
	}
	url := "http://" + acceptWith(t, c.balance)
	// Two boxes have one name, as when a box that was replaced turns up again.
	north := []*supervised{joinBox(head, url, "north"), joinBox(head, url, "north")}
	south := []*supervised{joinBox(head, url, "south")}
	c.branches = map[string][]*supervised{"north": north, "south": south}

	var worker, clients sync.WaitGroup
	defer worker.Wait()
	defer clients.Wait()
	working, stopWorking := context.WithCancel(t.Context())
	defer stopWorking()
	ordering, stopOrdering := context.WithCancel(working)
	defer stopOrdering()
	worker.Go(func() { c.fillOrders(working) })
	for name := range c.branches {
		clients.Go(func() { c.placeOrders(ordering, name) })
	}

	random := rand.New(rand.NewPCG(1, 2))
	sides := [][]*supervised{c.office, slices.Concat(north, south)}
	for kill := range *officeKills {
		goal := c.announced.Load() + 1 + random.Int64N(20)
		apitest.Eventually(t, "orders reach the office", func() bool { return c.announced.Load() >= goal })
		time.Sleep(time.Duration(random.IntN(10_000)) * time.Microsecond) // so that kills land at any step of a sync
		side := sides[kill%2]
		side[random.IntN(len(side))].killAndRestart()
	}
	stopOrdering()
	clients.Wait()
	c.audit()
}

// supervised is a server that is started again after each kill.
type supervised struct {
	deployment *deployment
	current    atomic.Pointer[server]
}

func supervise(d *deployment) *supervised {
	s := &supervised{deployment: d}
	s.current.Store(d.serve())
	return s
}

func (s *supervised) killAndRestart() {
	s.current.Load().kill()
	s.current.Store(s.deployment.serve())
}

func joinBox(head *deployment, url, name string) *supervised {
	t := head.t
	box := deploySQLite(t)
	token := output(t, orderd(t, "token", "add", "--db", head.db, "--box", name))
	join := orderd(t, "office", "join", url, "--token-file", "-", "--db", box.db)
	join.Stdin = strings.NewReader(token)
	output(t, join)
	return supervise(box)
}

// insist sends a request until one of the servers gives a definite answer, or a minute has passed.
func insist(servers []*supervised, send func(*server) apitest.Answer) apitest.Answer {
	deadline := time.Now().Add(time.Minute)
	for {
		got := send(servers[rand.IntN(len(servers))].current.Load())
		if got.Err == nil && got.Status < 500 || time.Now().After(deadline) {
			return got
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// company is an office and its branches, with what their clients and worker have been told.
type company struct {
	t         *testing.T
	office    []*supervised
	branches  map[string][]*supervised
	announced atomic.Int64

	mu      sync.Mutex
	answers map[branchKey][]apitest.Answer // one from each box that was asked
	events  []apitest.Event                // that the worker has read
	read    map[branchKey]bool             // the keys of those
}

type branchKey struct{ branch, key string }

func branchKeyOf(e apitest.Event) branchKey {
	branch, _, _ := strings.Cut(e.Client, ":")
	return branchKey{branch, e.Data.Metadata.Key}
}

// balance is a load balancer before the office's servers.
func (c *company) balance(box net.Conn) {
	server := c.office[rand.IntN(len(c.office))].current.Load()
	office, err := net.Dial("tcp", server.addr)
	if err != nil {
		return
	}
	go func() {
		defer office.Close()
		_, _ = io.Copy(office, box)
	}()
	_, _ = io.Copy(box, office)
}

// placeOrders is a branch's client. Each key starts with what is to become of its
// order. Every third order goes to all of the branch's boxes.
func (c *company) placeOrders(ctx context.Context, branch string) {
	for i := 0; ctx.Err() == nil; i++ {
		plan := []string{"fill", "fill", "cancel", "race"}[i%4]
		key := fmt.Sprint(plan, "-", i)
		body := fmt.Sprintf(`{"instrument":"US0378331005","side":"buy","amount":"1.00","currency":"EUR","metadata":{"key":%q}}`, key)
		boxes := c.branches[branch]
		if i%3 != 0 {
			boxes = []*supervised{boxes[rand.IntN(len(boxes))]}
		}
		var last apitest.Answer
		for j := range boxes {
			last = insist(boxes[j:j+1], func(s *server) apitest.Answer { return s.client.Post("/orders", key, body) })
			if last.Status != 201 {
				c.t.Errorf("%s %s: got %v", branch, key, last)
				return
			}
			c.mu.Lock()
			c.answers[branchKey{branch, key}] = append(c.answers[branchKey{branch, key}], last)
			c.mu.Unlock()
		}
		if plan != "fill" {
			got := insist(boxes[len(boxes)-1:], func(s *server) apitest.Answer {
				return s.client.Post(last.Location()+"/cancel", "cancel-of-"+key, "")
			})
			if tooLate := plan == "race" && got.Status == 422; got.Status != 202 && !tooLate {
				c.t.Errorf("the cancel of %s %s: got %v", branch, key, got)
			}
		}
		for c.unread() > 30 && ctx.Err() == nil { // or a slow machine would gather a backlog without end
			time.Sleep(5 * time.Millisecond)
		}
	}
}

// unread counts the keys of which the worker has yet to read an event.
func (c *company) unread() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.answers) - len(c.read)
}

// fillOrders is the office's worker. It follows the feed, and fills each order that
// is announced, but for those that only their client is to cancel.
func (c *company) fillOrders(ctx context.Context) {
	var page struct {
		Data []apitest.Event
		Next string
	}
	for ctx.Err() == nil {
		got := insist(c.office, func(s *server) apitest.Answer {
			return s.operator.Get("/admin/events?limit=500&wait=1&cursor=" + page.Next)
		})
		page.Data = nil
		if got.Status != 200 || json.Unmarshal([]byte(got.Body), &page) != nil {
			c.t.Errorf("the feed: got %v", got)
			return
		}
		for _, e := range page.Data {
			if e.Type == "order.created" {
				c.announced.Add(1)
				c.fill(e.Data)
			}
			c.mu.Lock()
			c.events = append(c.events, e)
			c.read[branchKeyOf(e)] = true
			c.mu.Unlock()
		}
	}
}

func (c *company) fill(order apitest.Object) {
	if strings.HasPrefix(order.Metadata.Key, "cancel") {
		return
	}
	for _, status := range []string{"accepted", "filled"} {
		got := insist(c.office, func(s *server) apitest.Answer {
			return s.operator.Put("/admin/orders/"+order.ID+"/status", `{"status":"`+status+`"}`)
		})
		if got.Status != 200 && got.Field("current_status") != "cancelled" {
			c.t.Errorf("making %s %s: got %v", order.ID, status, got)
		}
	}
}

// sharedOrder is an item of an operator's list.
type sharedOrder struct {
	apitest.Object
	Client      string `json:"client_id"`
	DuplicateOf string `json:"duplicate_of"`
}

func (s *supervised) orders() map[string]sharedOrder {
	byID := map[string]sharedOrder{}
	for _, o := range apitest.All[sharedOrder](s.current.Load().operator, "/admin/orders", "") {
		byID[o.ID] = o
	}
	return byID
}

// audit waits until all is at rest, and then holds each side to what the clients were told.
func (c *company) audit() {
	t := c.t
	operator := c.office[0].current.Load().operator
	apitest.Eventually(t, "every order is finished on every server", c.atRest)
	feed := apitest.All[apitest.Event](operator, "/admin/events", "")
	apitest.Eventually(t, "the worker has read just what the feed has", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return slices.Equal(c.events, feed)
	})

	announcements := map[branchKey]int{}
	eventIDs := map[string]bool{}
	for _, e := range feed {
		if eventIDs[e.ID] {
			t.Fatalf("the feed has %s twice", e.ID)
		}
		eventIDs[e.ID] = true
		if e.Type == "order.created" {
			announcements[branchKeyOf(e)]++
		}
	}

	atOffice := c.office[0].orders()
	told := map[string]bool{}
	for key, answers := range c.answers {
		c.auditKey(key, announcements[key], atOffice)
		for _, answer := range answers {
			told[answer.Field("id")] = true
		}
	}
	if len(atOffice) != len(told) {
		t.Fatalf("clients were told of %d orders, and the office has %d", len(told), len(atOffice))
	}
	c.auditBoxes(atOffice, told)
	t.Logf("%d kills, %d keys, %d duplicates, %d events", *officeKills, len(c.answers), len(told)-len(c.answers), len(feed))
}

// atRest says whether no box has anything to send, and no server an unfinished order.
func (c *company) atRest() bool {
	boxes := slices.Concat(c.branches["north"], c.branches["south"])
	for _, box := range boxes {
		if box.current.Load().operator.Get("/admin/office").Want(200).Field("waiting") != "0" {
			return false
		}
	}
	for _, s := range slices.Concat(c.office, boxes) {
		for _, status := range []string{"new", "accepted"} {
			if s.current.Load().operator.Get("/admin/orders?limit=1&status="+status).Want(200).Field("data") != "[]" {
				return false
			}
		}
	}
	return true
}

// auditKey demands that a key has one original at the office, which has ended as planned.
func (c *company) auditKey(key branchKey, announcements int, atOffice map[string]sharedOrder) {
	originals := map[string]bool{}
	var original sharedOrder
	for _, answer := range c.answers[key] {
		order := atOffice[answer.Field("id")]
		if order.Client != key.branch+":alice" || order.Metadata.Key != key.key {
			c.t.Fatalf("%v was answered with %v, and the office has %+v", key, answer, order)
		}
		original = order
		if order.Status == "duplicate" {
			original = atOffice[order.DuplicateOf]
		}
		originals[original.ID] = true
	}
	if len(originals) != 1 || announcements > 1 {
		c.t.Fatalf("%v has the originals %v, and was announced %d times", key, originals, announcements)
	}

	plan, _, _ := strings.Cut(key.key, "-")
	filled := original.Status == "filled" && announcements == 1 && plan != "cancel"
	cancelled := original.Status == "cancelled" && plan != "fill"
	if !filled && !cancelled {
		c.t.Fatalf("%v is %+v, and was announced %d times", key, original, announcements)
	}
}

// auditBoxes demands that every order is on a box, and has the office's status wherever it is.
func (c *company) auditBoxes(atOffice map[string]sharedOrder, told map[string]bool) {
	onABox := map[string]bool{}
	for branch, boxes := range c.branches {
		for _, box := range boxes {
			for id, got := range box.orders() {
				want := atOffice[id]
				if got.Object != want.Object || got.DuplicateOf != want.DuplicateOf || want.Client != branch+":"+got.Client {
					c.t.Fatalf("%s has %+v, and the office %+v", branch, got, want)
				}
				onABox[id] = true
			}
		}
	}
	if len(onABox) != len(told) {
		c.t.Fatalf("clients were told of %d orders, and the boxes have %d", len(told), len(onABox))
	}
}
