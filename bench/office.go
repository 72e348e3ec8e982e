package main

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"time"
)

// fleet starts offices and boxes, and stops them all at the end.
type fleet struct {
	*bench
	servers []*server
	links   []*link
}

// site is a server and its database.
type site struct {
	*server
	db string
}

// office measures each bound that the manual gives for boxes and their office.
// What needs the processor runs alone. What mostly waits runs side by side.
func (b *bench) office() {
	for _, database := range b.databases() {
		f := &fleet{bench: b}
		f.measureSpeed(database)
	}
	f := &fleet{bench: b}
	defer f.stop()
	head := f.startSite(f.newSiteFile())
	sideBySide(
		f.idleCrowd(), // first, since it takes long to set up
		f.idleBox(head),
		f.resumeAfter(head, refusing, 100*time.Second),
		f.resumeAfter(head, silent, 100*time.Second),
		f.resumeAfter(head, silent, 2*time.Second),
		f.thinLink(head),
	)
}

// sideBySide runs measurements at once, and prints their results in order.
func sideBySide(measurements ...func() string) {
	results := make([]string, len(measurements))
	panics := make([]any, len(measurements))
	var all sync.WaitGroup
	for i, measure := range measurements {
		all.Go(func() {
			defer func() { panics[i] = recover() }()
			results[i] = measure()
		})
	}
	all.Wait()
	for i, result := range results {
		if panics[i] != nil {
			panic(panics[i]) // in the caller's goroutine, whose deferred calls stop the servers
		}
		fmt.Println(result)
	}
}

func (f *fleet) stop() {
	for _, s := range slices.Backward(f.servers) {
		s.stop()
	}
	for _, k := range f.links {
		k.listener.Close()
	}
}

func (f *fleet) newSiteFile() string { return must(os.MkdirTemp(f.dir, "site-")) + "/orderd.db" }

func (f *fleet) startSite(db string) site {
	s := f.start("orderd", db)
	f.servers = append(f.servers, s)
	return site{s, db}
}

func (f *fleet) linkTo(head site, delay time.Duration, rate int) *link {
	k := newLink(head.addr, delay, rate)
	f.links = append(f.links, k)
	return k
}

func (f *fleet) boxToken(head site, name string) string {
	return output(f.path("orderd"), "token", "add", "--db", head.db, "--box", name)
}

// joinedFile returns the database of a new box, which reaches its office at url.
func (f *fleet) joinedFile(head site, name, url string) string {
	db := f.newSiteFile()
	check(os.WriteFile(db+".token", []byte(f.boxToken(head, name)), 0o600))
	output(f.path("orderd"), "token", "add", "--db", db, "bench")
	output(f.path("orderd"), "office", "join", url, "--token-file", db+".token", "--db", db)
	return db
}

// place makes an order, and returns its id.
func (s site) place() string {
	return idOf(s.call(http.MethodPost, "/orders", s.token, body))
}

func idOf(order []byte) string {
	var o struct{ ID string }
	check(json.Unmarshal(order, &o))
	return o.ID
}

// statusOf is an order's status, or "" if the server lacks it.
func (s site) statusOf(id string) string {
	req := must(http.NewRequest(http.MethodGet, "http://"+s.addr+"/admin/orders/"+id, nil))
	req.Header.Set("Authorization", "Bearer "+s.operatorsToken)
	res := must(http.DefaultClient.Do(req)) //nolint:bodyclose // it is, below
	defer res.Body.Close()
	text := must(io.ReadAll(res.Body))
	if res.StatusCode == http.StatusNotFound {
		return ""
	}
	var o struct{ Status string }
	check(json.Unmarshal(text, &o))
	return o.Status
}

// waiting is how many changes a box has yet to send.
func (s site) waiting() int {
	return int(number(`"waiting":(\d+)`, s.call(http.MethodGet, "/admin/office", s.operatorsToken, "")))
}

func (s site) countOrders(client string) int {
	csv := s.call(http.MethodGet, "/admin/orders?format=csv&client="+client, s.operatorsToken, "")
	return bytes.Count(csv, []byte("\n")) - 1
}

// timeUntil polls done, and returns how long it took to become true.
func timeUntil(done func() bool) time.Duration {
	start := time.Now()
	for !done() {
		if time.Since(start) > 5*time.Minute {
			panic("a sync has not finished in five minutes")
		}
		time.Sleep(max(time.Millisecond, time.Since(start)/100))
	}
	return time.Since(start)
}

func (f *fleet) measureSpeed(database database) {
	defer f.stop()
	head := f.startSite(database.fresh())
	fmt.Printf("office on %s: %s\n", database.name, f.latency(head))
	fmt.Printf("office on %s: %s\n", database.name, f.backlog(head))
}

// latency times lone orders on their way up, and decisions on their way down. The
// decisions are made on a second server, which has no signal for the first.
func (f *fleet) latency(head site) string {
	box := f.startSite(f.joinedFile(head, "near", f.linkTo(head, 0, 0).url()))
	other := f.startSite(head.db)
	var up, down, across []float64
	decide := func(at site, id, status string) float64 {
		at.call(http.MethodPut, "/admin/orders/"+id+"/status", at.operatorsToken, `{"status":"`+status+`"}`)
		return timeUntil(func() bool { return box.statusOf(id) == status }).Seconds()
	}
	for range 10 {
		time.Sleep(mathrand.N(200 * time.Millisecond))
		id := box.place()
		up = append(up, timeUntil(func() bool { return head.statusOf(id) == "new" }).Seconds())
		time.Sleep(mathrand.N(200 * time.Millisecond))
		down = append(down, decide(head, id, "accepted"))
		across = append(across, decide(other, id, "filled"))
	}
	spread := func(seconds []float64) string {
		return fmt.Sprintf("%.0f ms (at most %.0f)", 1000*median(seconds), 1000*slices.Max(seconds))
	}
	return fmt.Sprintf("an order goes up in %s; a decision comes down in %s, or from another server in %s; bound 2 s",
		spread(up), spread(down), spread(across))
}

// backlog times many orders on their way up, and then down to a box that replaces the first.
func (f *fleet) backlog(head site) string {
	const orders = 10_000
	link := f.linkTo(head, 50*time.Millisecond, 0)
	db := f.joinedFile(head, "far", link.url())
	link.setOutage(refusing)
	box := f.startSite(db)
	workload{connections: 64, requests: orders - 1, duration: time.Hour}.run(box.server)
	last := box.place()
	box.stop() // so that its backoff is not timed
	link.setOutage(noOutage)

	box = f.startSite(db)
	up := timeUntil(func() bool { return box.waiting() == 0 })
	replacement := f.startSite(f.joinedFile(head, "far", link.url()))
	down := timeUntil(func() bool { return replacement.statusOf(last) == "new" })
	if head.countOrders("far:bench") != orders || replacement.countOrders("bench") != orders {
		panic("the backlog has not arrived whole")
	}
	return fmt.Sprintf("a backlog of %d over a 100 ms round trip goes up at %.0f a second, and down to a new box at %.0f; bound 1000",
		orders, orders/up.Seconds(), orders/down.Seconds())
}

// resumeAfter times a decision from the end of an outage. In a long one the box's
// backoff has grown; in a short, silent one it has yet to notice.
func (f *fleet) resumeAfter(head site, kind outage, length time.Duration) func() string {
	link := f.linkTo(head, 0, 0)
	box := f.startSite(f.joinedFile(head, fmt.Sprint("outage-", len(f.links)), link.url()))
	return func() string {
		id := box.place()
		timeUntil(func() bool { return head.statusOf(id) == "new" })
		time.Sleep(time.Second)
		link.setOutage(kind)
		head.call(http.MethodPut, "/admin/orders/"+id+"/status", head.operatorsToken, `{"status":"accepted"}`)
		time.Sleep(length)
		link.setOutage(noOutage)
		took := timeUntil(func() bool { return box.statusOf(id) == "accepted" })
		return fmt.Sprintf("after the link was %s for %s, syncing resumes in %.0f s; bound 120", kind, length, took.Seconds())
	}
}

// thinLink sends the largest order, and then a backlog, at 32 kbit/s.
func (f *fleet) thinLink(head site) func() string {
	const orders = 2000
	link := f.linkTo(head, 50*time.Millisecond, 32_000/8)
	box := f.startSite(f.joinedFile(head, "thin", link.url()))
	return func() string {
		id := box.placeLargest()
		largest := timeUntil(func() bool { return head.statusOf(id) == "new" })

		start := time.Now()
		workload{connections: 8, requests: orders, duration: time.Hour}.run(box.server)
		var longestStall time.Duration
		left := box.waiting()
		for left > 0 && time.Since(start) < 90*time.Second {
			longestStall = max(longestStall, timeUntil(func() bool { return box.waiting() < left }))
			left = box.waiting()
		}
		return fmt.Sprintf("at 32 kbit/s the largest order passes in %.0f s; a backlog moves at %.0f orders a second, and stands still for at most %.0f s",
			largest.Seconds(), float64(orders-left)/time.Since(start).Seconds(), longestStall.Seconds())
	}
}

// placeLargest fills a body with random Windows-1252, which grows as UTF-8 and compresses badly.
func (s site) placeLargest() string {
	const maxBody, end = 64 << 10, `"}}`
	order := []byte(strings.TrimSuffix(body, "}") + `,"metadata":{"note":"`)
	for len(order) < maxBody-len(end) {
		order = append(order, byte(0x80+mathrand.IntN(0x80)))
	}
	req := must(http.NewRequest(http.MethodPost, "http://"+s.addr+"/orders", bytes.NewReader(append(order, end...))))
	req.Header.Set("Authorization", "Bearer "+s.token)
	req.Header.Set("Idempotency-Key", rand.Text())
	req.Header.Set("Content-Type", "application/json; charset=windows-1252")
	res := must(http.DefaultClient.Do(req)) //nolint:bodyclose // it is, below
	defer res.Body.Close()
	text := must(io.ReadAll(res.Body))
	if res.StatusCode != http.StatusCreated {
		panic("the largest order was refused: " + string(text))
	}
	return idOf(text)
}
