package delivery

import (
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
)

// blip is how long failures may last before they are called an outage.
const blip = time.Second

// report counts a destination's attempts, and logs when an outage begins and
// ends. It outlives a sender, so that a change of URL can end one.
type report struct {
	log                  zerolog.Logger
	deliveries, failures atomic.Int64
	downSince            time.Time
}

func (r *report) delivered(now time.Time) {
	r.deliveries.Add(1)
	if !r.downSince.IsZero() {
		r.log.Info().Stringer("lasted", now.Sub(r.downSince).Round(time.Second)).Msg("destination is up again")
		r.downSince = time.Time{}
	}
}

// failed hears of l's failure, and of when the last delivery gave way to failures.
func (r *report) failed(l *line, since, now time.Time) {
	r.failures.Add(1)
	if r.downSince.IsZero() && !l.held && now.Sub(since) >= blip {
		r.log.Warn().Str("error", l.failure).Msg("destination is down; its events wait")
		r.downSince = since
	}
}

// trouble logs the first of a run of errors from something that is tried often.
type trouble struct {
	log     zerolog.Logger
	what    string
	ongoing bool
}

func (t *trouble) note(err error) {
	if err != nil && !t.ongoing {
		t.log.Warn().Err(err).Msg(t.what + "; it will be tried again")
	}
	t.ongoing = err != nil
}
