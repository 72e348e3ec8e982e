// Package delivery pushes events to destinations: at least once, in order for
// each object, and signed so that a receiver can act on each exactly once.
//
// Each destination has one goroutine. While that holds the lease (lease.go) it runs
// a sender (sender.go), which asks the queue which event is next (queue.go) and the
// pace when (pace.go), posts it (package webhook), and saves how far it has come (progress.go).
// "Rule N" is one of the sender's rules in docs/fleet.md.
package delivery

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/host"
	"orderd/internal/observe"
)

// Service sends the events of one database.
type Service struct {
	db      db.DB
	feed    *events.Feed
	machine host.Machine
	log     zerolog.Logger
	self    string
	period  time.Duration // of its looks at the destinations, and of saves
	reports sync.Map      // of those that have a goroutine, by name
}

// New makes a service that sends nothing until it is run.
func New(d db.DB, feed *events.Feed, m host.Machine, log zerolog.Logger) *Service {
	return &Service{db: d, feed: feed, machine: m, log: log, self: newIdentity(), period: time.Second}
}

// Run sends to every destination, also those added later, until ctx ends. It
// returns once progress is saved.
func (s *Service) Run(ctx context.Context) {
	var tending sync.WaitGroup
	defer tending.Wait()
	for trouble := observe.Trouble(s.log, "cannot read the destinations"); ctx.Err() == nil; host.Rest(ctx, s.period) {
		var err error
		for row := range s.db.Query(`SELECT name FROM destinations`) {
			var name string
			err = row.Scan(&name)
			if _, tended := s.reports.Load(name); err == nil && !tended {
				r := &report{log: s.log.With().Str("destination", name).Logger()}
				s.reports.Store(name, r)
				tending.Go(func() { s.tend(ctx, name, r) })
			}
		}
		trouble(err)
	}
}

// tend runs one sender after another, until the destination is removed or ctx ends.
func (s *Service) tend(ctx context.Context, name string, r *report) {
	defer s.reports.Delete(name)
	l := &lease{db: s.db, log: r.log, name: name, self: s.self}
	defer l.release() //nolint:errcheck // a rival's challenge then does it
	for trouble := observe.Trouble(r.log, "cannot start or go on sending"); ctx.Err() == nil; {
		p, held, err := l.look()
		if errors.Is(err, db.ErrNoRows) {
			return
		} else if held {
			next := &sender{Service: s, plan: p, lease: l, report: r}
			if err = next.run(ctx); errors.Is(err, errSuperseded) {
				continue
			}
		}
		if trouble(err); err != nil || !held {
			host.Rest(ctx, s.period)
		}
	}
}
