// Package delivery pushes events to destinations: at least once, in order for
// each object, and signed so that a receiver can act on each exactly once.
//
// Each destination has one goroutine. While that holds the lease (lease.go), it runs
// a sender (sender.go). The sender asks the scheduler which event to send and when
// (scheduler.go, which states the pacing rules), posts it (package webhook), and
// saves how far it has come (progress.go).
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
	self    string        // this server's identity in a lease
	period  time.Duration // how often it polls the destinations and saves progress

	mu       sync.Mutex
	monitors map[string]*monitor // of the destinations that have a goroutine, by name
}

// New makes a service that sends nothing until it is run.
func New(d db.DB, feed *events.Feed, m host.Machine, log zerolog.Logger) *Service {
	return &Service{
		db:       d,
		feed:     feed,
		machine:  m,
		log:      log,
		self:     newIdentity(),
		period:   time.Second,
		monitors: map[string]*monitor{},
	}
}

// Run sends to every destination, also those added later, until ctx ends. It
// returns once progress is saved.
func (s *Service) Run(ctx context.Context) {
	var goroutines sync.WaitGroup
	defer goroutines.Wait()
	trouble := observe.Trouble(s.log, "cannot read the destinations")
	for ctx.Err() == nil {
		names, err := destinationNames(s.db)
		trouble(err)
		for _, name := range names {
			if s.monitorOf(name) != nil {
				continue
			}
			m := s.addMonitor(name)
			goroutines.Go(func() {
				defer s.removeMonitor(name)
				s.serveDestination(ctx, name, m)
			})
		}
		host.Rest(ctx, s.period)
	}
}

func destinationNames(r db.Reader) ([]string, error) {
	var names []string
	for row := range r.Query(`SELECT name FROM destinations`) {
		var name string
		if err := row.Scan(&name); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}

// serveDestination runs one sender after another, whenever this server holds the
// lease. It returns when the destination is removed or ctx ends.
func (s *Service) serveDestination(ctx context.Context, name string, m *monitor) {
	l := &lease{db: s.db, log: m.log, name: name, self: s.self}
	defer l.release() //nolint:errcheck // if this fails, another server's challenge frees the lease
	trouble := observe.Trouble(m.log, "cannot start or go on sending")
	for ctx.Err() == nil {
		c, held, err := l.acquire()
		if errors.Is(err, db.ErrNoRows) {
			return
		}
		if held {
			err = s.send(ctx, c, l, m)
		}
		if errors.Is(err, errSuperseded) {
			continue
		}
		trouble(err)
		if err != nil || !held {
			host.Rest(ctx, s.period)
		}
	}
}

// send runs one sender to its end.
func (s *Service) send(ctx context.Context, c config, l *lease, m *monitor) error {
	sender, err := s.newSender(c, l, m)
	if err != nil {
		return err
	}
	// While a receiver is down for every server, they pass the lease round. Each then
	// goes on at the slowest pace, rather than start a new backoff at every turn.
	if l.yieldedAt(c.revision) {
		sender.scheduler.destinationBackoff.delay = maxBackoff
	}
	err = sender.run(ctx)
	if errors.Is(err, errUnreachable) {
		m.log.Info().Msg("cannot reach the destination; letting another server try")
		return l.yield(c.revision)
	}
	l.yielded = false
	return err
}
