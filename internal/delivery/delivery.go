// Package delivery pushes events to destinations: at least once, in order for
// each object, and signed so that a receiver can act on each exactly once.
//
// The server that holds a destination's lease (lease.go) runs a sender for it
// (sender.go). That asks the queue which event is next (queue.go) and the pace
// when (pace.go), posts it (post.go), and saves how far it has come (progress.go).
// "Rule N" is one of the sender's rules in docs/fleet.md.
package delivery

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/machine"
)

// How long requests under way may take to finish when their sender is to stop.
// One that is cut off is sent again.
const (
	graceAtChange = 750 * time.Millisecond // a command takes effect within two seconds
	graceAtExit   = 3 * time.Second
)

// Service sends the events of one database.
type Service struct {
	db      db.DB
	feed    *events.Feed
	machine machine.Machine
	log     zerolog.Logger
	self    string
	period  time.Duration // of its looks at the destinations, and of saves
	ended   chan struct{} // a sender has, so the next can start at once

	known   map[string]*destination // by name
	reports sync.Map                // theirs, for Measure
}

// destination is what this server has for one destination.
type destination struct {
	lease  lease
	report report
	sender *sender // nil while it is paused, or another server sends
}

// stored is a destination's row.
type stored struct {
	plan
	sender, challenge string // see lease
}

// plan is what a sender works by. When it changes, a new sender starts.
type plan struct {
	name     string
	revision int64
	target
}

// New makes a service that sends nothing until it is run.
func New(d db.DB, feed *events.Feed, m machine.Machine, log zerolog.Logger) *Service {
	return &Service{
		db: d, feed: feed, machine: m, log: log, self: newIdentity(), period: time.Second,
		ended: make(chan struct{}, 1), known: map[string]*destination{},
	}
}

// Run sends to every destination, also those added later, until ctx ends. It
// returns once progress is saved.
func (s *Service) Run(ctx context.Context) {
	trouble := trouble{log: s.log, what: "cannot start or go on sending"}
	for ctx.Err() == nil {
		trouble.note(s.look())
		select {
		case <-ctx.Done():
		case <-s.ended:
		case <-machine.Tick(s.period):
		}
	}
	for _, d := range s.known {
		d.sender.stop(graceAtExit)
	}
	for name, d := range s.known {
		if d.sender != nil {
			<-d.sender.done.Done()
			_ = d.lease.release(name) // if not, a rival's challenge does it
		}
	}
}

// look reads the destinations, which commands and other servers may have changed.
func (s *Service) look() (err error) {
	at := time.Now()
	rows, err := s.read()
	if err != nil {
		return err
	}
	for name, d := range s.known {
		if d.sender != nil && d.sender.done.Err() != nil {
			d.sender = nil
		}
		if _, exists := rows[name]; !exists {
			if d.sender.stop(0); d.sender == nil {
				delete(s.known, name)
				s.reports.Delete(name)
			}
		}
	}
	for name, row := range rows {
		if s.known[name] == nil {
			d := &destination{lease: lease{db: s.db, self: s.self}, report: report{log: s.log.With().Str("destination", name).Logger()}}
			s.known[name] = d
			s.reports.Store(name, &d.report)
		}
		if failed := s.tend(s.known[name], row, at); failed != nil {
			err = fmt.Errorf("%s: %w", name, failed)
		}
	}
	return err
}

// tend starts, stops or confirms a destination's sender, by a row read after at.
func (s *Service) tend(d *destination, row stored, at time.Time) error {
	switch {
	case d.sender != nil && row.sender != s.self:
		d.sender.stop(0)
		return nil
	case d.sender != nil && row.plan != d.sender.plan:
		d.sender.stop(graceAtChange)
		return nil
	case row.Paused:
		return nil
	}
	held, err := d.lease.hold(row, at)
	if held && d.sender == nil {
		if d.sender, err = s.startSender(row.plan, &d.report); err == nil && row.sender != s.self {
			d.report.log.Info().Str("url", showURL(row.URL)).Msg("sending to destination")
		}
	}
	if held && err == nil {
		offer(d.sender.leased, at)
	}
	return err
}

func (s *Service) read() (map[string]stored, error) {
	rows := map[string]stored{}
	for row := range s.db.Query(`SELECT name, revision, target, sender, challenge, now_ms() FROM destinations`) {
		var r stored
		var text string
		var now db.Time
		if err := row.Scan(&r.name, &r.revision, &text, &r.sender, &r.challenge, &now); err != nil {
			return nil, err
		}
		if r.target = parseTarget(text); now >= db.Time(r.OldSecretUntil) {
			r.OldSecret = ""
		}
		rows[r.name] = r
	}
	return rows, nil
}
