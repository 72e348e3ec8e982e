package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"time"
)

// receiver accepts every event after a delay, which stands for the round trip.
type receiver struct {
	*httptest.Server
	arrived chan time.Time
}

func newReceiver(delay time.Duration) receiver {
	arrived := make(chan time.Time, 1<<20)
	return receiver{httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		time.Sleep(delay)
		arrived <- time.Now()
	})), arrived}
}

func (r receiver) await() time.Time {
	select {
	case at := <-r.arrived:
		return at
	case <-time.After(time.Minute):
		panic("no event has arrived for a minute")
	}
}

func (b *bench) addDestination(db, url string) {
	output(b.path("orderd"), "destination", "add", "--db", db, "office", url)
}

// delivery times a backlog on its way to a receiver, and then lone events.
func (b *bench) delivery() {
	for _, database := range b.databases() {
		var near, far, lone []float64
		for range 3 {
			near = append(near, b.drain(database.fresh(), 20_000, 0))
			far = append(far, b.drain(database.fresh(), 1_500, 100*time.Millisecond))
		}
		db, office := database.fresh(), newReceiver(0)
		s := b.start("orderd", db)
		b.addDestination(db, office.URL)
		for i := range 41 {
			time.Sleep(rand.N(100 * time.Millisecond))
			sent := time.Now()
			workload{connections: 1, requests: 1, duration: time.Minute}.run(s)
			if took := office.await().Sub(sent); i > 0 { // the first waits for the server to see the destination
				lone = append(lone, took.Seconds()*1000)
			}
		}
		s.stop()
		office.Close()
		fmt.Printf("%s: %.0f events/s on loopback, %.0f over 100 ms; a lone event after %.0f ms (median), at most %.0f\n",
			database.name, median(near), median(far), median(lone), slices.Max(lone))
	}
}

// drain returns the events a second with which a backlog is delivered.
func (b *bench) drain(db string, events int, roundTrip time.Duration) float64 {
	office := newReceiver(roundTrip)
	defer office.Close()
	s := b.start("orderd", db)
	defer s.stop()
	workload{connections: 64, requests: events, duration: time.Hour}.run(s)
	b.addDestination(db, office.URL)
	first, last := office.await(), time.Time{}
	for range events - 1 {
		last = office.await()
	}
	return float64(events) / (last.Sub(first) + roundTrip).Seconds()
}

// retention shows whether the file of a box that hands orders on stops growing.
func (b *bench) retention() {
	file, office := b.newFile(""), newReceiver(0)
	defer office.Close()
	s := b.start("orderd", file, "--ttl", "2s", "--retain", "2s", "--retain-open", "2s")
	defer s.stop()
	b.addDestination(file, office.URL)
	for quarter := range 4 {
		r := workload{connections: 2, duration: 15 * time.Second}.run(s)
		fmt.Printf("after %d s at %.0f orders/s the file has %.1f MiB\n", 15*(quarter+1), r.rate, size(file)/mib)
	}
}
