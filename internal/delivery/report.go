package delivery

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/delivery/webhook"
	"orderd/internal/observe"
)

// blip is how long failures may last before they are called an outage.
const blip = time.Second

// report counts a destination's attempts, and logs when an outage begins and
// ends. It outlives a sender, so that a change of URL can end one.
type report struct {
	log                  zerolog.Logger
	deliveries, failures atomic.Int64
	failingSince         time.Time
	down                 bool
}

func (r *report) note(o webhook.Outcome, held bool, now time.Time) {
	if o.Verdict == webhook.Delivered {
		if r.deliveries.Add(1); r.down {
			r.log.Info().Stringer("lasted", now.Sub(r.failingSince).Round(time.Second)).Msg("destination is up again")
		}
		r.failingSince, r.down = time.Time{}, false
		return
	}
	if r.failures.Add(1); held || r.down {
		return
	}
	r.failingSince = cmp.Or(r.failingSince, now)
	if now.Sub(r.failingSince) >= blip || o.StopsAll && o.RetryAfter >= longestWait {
		r.log.Warn().Str("error", o.Reason).Msg("destination is down; its events wait")
		r.down = true
	}
}

// Measure adds each destination's figures. While the database cannot be read it
// adds none, rather than zeros that look like health.
func (s *Service) Measure(scrape *observe.Scrape) {
	all, _ := summarize(s.db)
	for _, d := range all {
		r := new(report)
		if known, ok := s.reports.Load(d.Name); ok {
			r = known.(*report)
		}
		label := []string{"destination", d.Name}
		scrape.Gauge("orderd_destination_waiting_events", "Events not yet delivered, with the held ones.", float64(d.Waiting), label...)
		scrape.Gauge("orderd_destination_oldest_waiting_seconds", "The age of the oldest waiting event, or 0.", d.OldestAge.Seconds(), label...)
		scrape.Gauge("orderd_destination_held_events", "Events that fail while others get through.", float64(d.heldCount), label...)
		scrape.Counter("orderd_destination_deliveries_total", "Attempts by this server that delivered an event.", float64(r.deliveries.Load()), label...)
		scrape.Counter("orderd_destination_failures_total", "Attempts by this server that failed.", float64(r.failures.Load()), label...)
	}
}
