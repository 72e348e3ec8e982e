package delivery

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/delivery/webhook"
	"orderd/internal/observe"
)

// outageAfter is how long failures may last before they are logged as an outage.
const outageAfter = time.Second

// monitor counts a destination's attempts, and logs when an outage begins and ends.
// It outlives a sender, so that a change of URL can end an outage.
type monitor struct {
	log        zerolog.Logger
	deliveries atomic.Int64
	failures   atomic.Int64

	failingSince time.Time
	down         bool
	loggedFull   bool
}

func (m *monitor) noteDelivery(now time.Time) {
	m.deliveries.Add(1)
	if m.down {
		m.log.Info().Stringer("lasted", now.Sub(m.failingSince).Round(time.Second)).Msg("destination is up again")
	}
	m.failingSince = time.Time{}
	m.down = false
}

// noteFailure counts a failed attempt. If other events have overtaken this one, its
// failure is no sign of an outage.
func (m *monitor) noteFailure(outcome webhook.Outcome, overtaken bool, now time.Time) {
	m.failures.Add(1)
	if overtaken || m.down {
		return
	}
	if m.failingSince.IsZero() {
		m.failingSince = now
	}
	pausedForLong := outcome.StopsAll && outcome.RetryAfter >= maxBackoff
	if pausedForLong || now.Sub(m.failingSince) >= outageAfter {
		m.log.Warn().Str("error", outcome.Reason).Msg("destination is down; its events wait")
		m.down = true
	}
}

// noteQueue logs that the queue is full, and does so again only after it has half emptied.
func (m *monitor) noteQueue(q *queue) {
	if q.full() && !m.loggedFull {
		m.log.Warn().Msg(queueFullNotice())
		m.loggedFull = true
	}
	if len(q.objects) < maxObjects/2 {
		m.loggedFull = false
	}
}

func queueFullNotice() string {
	return fmt.Sprintf("the limit of %d waiting objects is reached, so newer events are not tried until some are delivered or skipped", maxObjects)
}

// monitorOf returns nil if the destination has no goroutine.
func (s *Service) monitorOf(name string) *monitor {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.monitors[name]
}

func (s *Service) addMonitor(name string) *monitor {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := &monitor{log: s.log.With().Str("destination", name).Logger()}
	s.monitors[name] = m
	return m
}

func (s *Service) removeMonitor(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.monitors, name)
}

// Measure adds each destination's figures. While the database cannot be read it
// adds none, rather than zeros that look like health.
func (s *Service) Measure(scrape *observe.Scrape) {
	all, err := summarize(s.db)
	if err != nil {
		return
	}
	for _, d := range all {
		m := s.monitorOf(d.Name)
		if m == nil {
			m = new(monitor)
		}
		label := []string{"destination", d.Name}
		scrape.Gauge("orderd_destination_waiting_events", "Events not yet delivered, with the held ones.", float64(d.Waiting), label...)
		scrape.Gauge("orderd_destination_oldest_waiting_seconds", "The age of the oldest waiting event, or 0.", d.OldestAge.Seconds(), label...)
		scrape.Gauge("orderd_destination_held_events", "Events that fail while others get through.", float64(d.heldCount), label...)
		scrape.Counter("orderd_destination_deliveries_total", "Attempts by this server that delivered an event.", float64(m.deliveries.Load()), label...)
		scrape.Counter("orderd_destination_failures_total", "Attempts by this server that failed.", float64(m.failures.Load()), label...)
	}
}
