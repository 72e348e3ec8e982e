// Package delivery pushes events to destinations: at least once, in order for
// each object, and signed so that a receiver can act on each exactly once.
//
// For each destination a keeper (keeper.go) decides whether this server is the
// one that sends. If so it runs a sender (sender.go), which reads the feed, asks
// the schedule what to try (schedule.go), posts it (post.go), and saves how far
// it has come (progress.go).
package delivery

import (
	"context"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/machine"
	"orderd/internal/observe"
)

// pace is how often things are done. Tests quicken it.
type pace struct {
	feed  time.Duration // an idle sender looks for events, which another process may have written
	watch time.Duration // the destinations are read, for commands and rivals
	save  time.Duration // the least between saves: what a crash may send again
	trust time.Duration // a sender may go on after its keeper last saw that it may
	// A rival asks this often whether the sender lives, and waits this long for
	// the answer. It is well above trust, so two never send at once.
	challenge time.Duration
}

// Service sends the events of one database.
type Service struct {
	db      db.DB
	machine machine.Machine
	log     zerolog.Logger
	pace    pace
	self    string

	mu      sync.Mutex
	keepers map[string]*keeper // by the destination's name
}

// New makes a service that sends nothing until it is run.
func New(d db.DB, m machine.Machine, log zerolog.Logger) *Service {
	return &Service{db: d, machine: m, log: log, self: newIdentity(), keepers: map[string]*keeper{}, pace: pace{
		feed: 50 * time.Millisecond, watch: 250 * time.Millisecond, save: time.Second,
		trust: 2 * time.Second, challenge: 4 * time.Second,
	}}
}

// Run sends to every destination, also those added later, until ctx ends. It
// returns once progress is saved.
func (s *Service) Run(ctx context.Context) {
	var keepers sync.WaitGroup
	defer keepers.Wait()
	trouble := trouble{log: s.log, what: "cannot read the destinations"}
	for {
		names, err := s.names()
		trouble.note(err)
		s.mu.Lock()
		for _, name := range names {
			if s.keepers[name] == nil {
				k := newKeeper(s, name)
				s.keepers[name] = k
				keepers.Go(func() {
					k.run(ctx)
					s.mu.Lock()
					defer s.mu.Unlock()
					delete(s.keepers, name)
				})
			}
		}
		s.mu.Unlock()
		if !sleep(ctx, s.pace.watch) {
			return
		}
	}
}

func (s *Service) names() (names []string, _ error) {
	for row := range s.db.Query(`SELECT name FROM destinations`) {
		var name string
		if err := row.Scan(&name); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// Measure adds each destination's figures. While the database cannot be read it
// adds none, rather than zeros that look like health.
func (s *Service) Measure(scrape *observe.Scrape) {
	all, _ := summarize(s.db)
	for _, d := range all {
		report, label := s.reportOn(d.Name), []string{"destination", d.Name}
		scrape.Gauge("orderd_destination_waiting_events", "Events not yet delivered, with the held ones.", float64(d.Waiting), label...)
		scrape.Gauge("orderd_destination_oldest_waiting_seconds", "The age of the oldest waiting event, or 0.", d.OldestAge.Seconds(), label...)
		scrape.Gauge("orderd_destination_held_events", "Events that fail while others get through.", float64(d.heldCount), label...)
		scrape.Counter("orderd_destination_deliveries_total", "Attempts by this server that got a 2xx.", float64(report.deliveries.Load()), label...)
		scrape.Counter("orderd_destination_failures_total", "Attempts by this server that failed.", float64(report.failures.Load()), label...)
	}
}

func (s *Service) reportOn(name string) *report {
	s.mu.Lock()
	defer s.mu.Unlock()
	if k := s.keepers[name]; k != nil {
		return &k.report
	}
	return new(report)
}
