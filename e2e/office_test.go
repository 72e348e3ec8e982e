//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"orderd/internal/testutil/apitest"
)

// office is a receiver that acts once on each event. It fails the test at a
// delivery that is badly signed, or differs from an earlier one with its id.
type office struct {
	t   *testing.T
	url string

	mu      sync.Mutex
	secrets map[string]string   // by path
	bodies  map[string]string   // by id
	acted   map[string][]string // the types of each object's events, in the order of acting
	repeats int
	answer  func(e pushed) int // the status; nil accepts all
}

// pushed is an event as a receiver reads it.
type pushed = apitest.Event

func newOffice(t *testing.T) *office {
	o := &office{t: t, secrets: map[string]string{}, bodies: map[string]string{}, acted: map[string][]string{}}
	o.url = apitest.Listen(t, o.ServeHTTP)
	return o
}

// subscribe adds a destination to d that reaches the office at base.
func (o *office) subscribe(d *deployment, name, base string) {
	secret := d.destination("add", name, base+"/"+name)
	o.with(func() { o.secrets["/"+name] = secret })
}

func (o *office) with(do func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	do()
}

func (o *office) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler) // its sender was killed
	}
	var secret string
	var answer func(pushed) int
	if o.with(func() { secret, answer = o.secrets[r.URL.Path], o.answer }); secret == "" {
		w.WriteHeader(503) // the command has yet to print it
		return
	}
	var e pushed
	judge, err := webhooks.NewWebhook(secret)
	if err == nil {
		err = judge.Verify(body, r.Header)
	}
	if err != nil || json.Unmarshal(body, &e) != nil || e.ID != r.Header.Get("Webhook-Id") || e.ID != r.Header.Get("Idempotency-Key") {
		o.t.Errorf("a bad delivery (%v): %v %s", err, r.Header, body)
	}
	if answer != nil {
		if status := answer(e); status != 200 {
			http.Error(w, "not for us", status)
			return
		}
	}
	o.with(func() {
		switch before, seen := o.bodies[e.ID]; {
		case !seen:
			o.bodies[e.ID], o.acted[e.Data.ID] = string(body), append(o.acted[e.Data.ID], e.Type)
		case before != string(body):
			o.t.Errorf("%s came as %s and then as %s", e.ID, before, body)
		default:
			o.repeats++
		}
	})
	fmt.Fprint(w, "got ", e.ID)
}

func (o *office) counts() (events, repeats int) {
	o.with(func() { events, repeats = len(o.bodies), o.repeats })
	return events, repeats
}

func (o *office) awaitEvents(n int) {
	o.t.Helper()
	apitest.Eventually(o.t, "events arrive", func() bool { events, _ := o.counts(); return events >= n })
}

// audit waits until the servers have sent all, and then demands that the office
// has acted on just what is in their feeds, in order for each object.
func (o *office) audit(servers ...*server) {
	t := o.t
	t.Helper()
	inFeeds, total := map[string][]string{}, 0
	for _, s := range servers {
		s.awaitDestinations("nothing waits", func(all []standing) bool { return all[0].Waiting == 0 })
		for _, raw := range apitest.All[json.RawMessage](s.operator, "/admin/events", "") {
			var e pushed
			var got string
			must(t, json.Unmarshal(raw, &e))
			if o.with(func() { got = o.bodies[e.ID] }); got != string(raw) {
				t.Fatalf("the feed has %s, and the office %q", raw, got)
			}
			inFeeds[e.Data.ID] = append(inFeeds[e.Data.ID], e.Type)
			total++
		}
	}
	o.with(func() {
		for object, want := range inFeeds {
			if !slices.Equal(o.acted[object], want) {
				t.Fatalf("%s went through %v, but the office acted on %v", object, want, o.acted[object])
			}
		}
		if total == 0 || len(o.bodies) != total {
			t.Fatalf("the feeds have %d events, and the office %d", total, len(o.bodies))
		}
		t.Logf("%d events, and %d repeats", total, o.repeats)
	})
}

// standing is an item of GET /admin/destinations.
type standing struct {
	Name, URL       string
	Waiting         int
	OldestWaitingAt string `json:"oldest_waiting_at"`
	Held            []struct{ ID, Error string }
	LastError       string `json:"last_error"`
	Paused          bool
	Warning         string
}

func (s *server) awaitDestinations(what string, holds func([]standing) bool) []standing {
	s.t.Helper()
	var list struct{ Data []standing }
	apitest.Eventually(s.t, what, func() bool {
		list.Data = nil
		s.operator.Get("/admin/destinations").Decode(&list)
		return holds(list.Data)
	})
	return list.Data
}

// destination runs orderd destination, which must succeed.
func (d *deployment) destination(args ...string) string {
	d.t.Helper()
	return output(d.t, orderd(d.t, append([]string{"destination", "--db", d.db}, args...)...))
}

// hasDelivered says whether this process has had an event accepted.
func (s *server) hasDelivered(name string) bool {
	_, rest, found := strings.Cut(s.operator.Get("/metrics").Body, `orderd_destination_deliveries_total{destination="`+name+`"} `)
	return found && rest[0] != '0'
}
