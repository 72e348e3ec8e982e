package delivery

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/go-json-experiment/json"

	"orderd/internal/db"
	"orderd/internal/events"
)

const (
	pageEvents     = 256       // read from the feed at a time
	largePageBytes = 512 << 10 // the feed may have cut such a page short
	tallySteps     = 5         // at each save, which outruns the taking of orders
)

// sender delivers to one destination by one plan. One goroutine owns all of it
// but the requests.
type sender struct {
	db       db.DB
	pace     pace
	plan     plan
	lease    *lease
	report   *report
	poster   *poster
	schedule *schedule
	progress *progress

	feed     *events.Feed
	caughtUp bool // the feed had no more at the last look

	results  chan result
	stopping chan time.Duration // the grace
	stopped  chan struct{}

	reading, saving trouble
}

type result struct {
	line *line
	outcome
	cutOff bool // by the sender's stop, which says nothing of the receiver
}

func startSender(k *keeper, p plan) (*sender, error) {
	poster, err := newPoster(k.machine, p.target)
	if err != nil {
		return nil, err
	}
	progress, err := loadProgress(k.db, p.id, k.self)
	if err != nil {
		return nil, err
	}
	s := &sender{
		db: k.db, pace: k.pace, plan: p, lease: &k.lease, report: &k.report, poster: poster, progress: progress,
		schedule: progress.resume(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
		feed:     events.NewFeed(k.db),
		results:  make(chan result, maxInFlight), stopping: make(chan time.Duration, 1), stopped: make(chan struct{}),
		reading: trouble{log: k.report.log, what: "cannot read events to send"},
		saving:  trouble{log: k.report.log, what: "cannot save what was delivered"},
	}
	go s.run()
	return s, nil
}

// stop returns once no request is under way and progress is saved.
func (s *sender) stop(grace time.Duration) {
	s.stopping <- grace
	<-s.stopped
}

// ended says whether the sender has stopped of itself, because it was superseded.
func (s *sender) ended() bool {
	select {
	case <-s.stopped:
		return true
	default:
		return false
	}
}

func (s *sender) run() {
	defer close(s.stopped)
	defer s.poster.transport.CloseIdleConnections()
	requests, cutOff := context.WithCancel(context.Background())
	defer cutOff()
	tick := time.NewTicker(s.pace.feed)
	defer tick.Stop()
	var savedAt time.Time
	for {
		err := s.fill()
		if errors.Is(err, errSuperseded) {
			return
		}
		s.reading.note(errors.Join(err, s.dispatch(requests)))
		select {
		case r := <-s.results:
			s.settle(r)
		case <-tick.C:
			if s.caughtUp = false; time.Since(savedAt) >= s.pace.save {
				if errors.Is(s.save(), errSuperseded) {
					return
				}
				savedAt = time.Now()
			}
		case grace := <-s.stopping:
			defer time.AfterFunc(grace, cutOff).Stop()
			for s.schedule.inFlight > 0 {
				s.settle(<-s.results)
			}
			_ = s.save() // which has logged any failure
			return
		}
	}
}

// fill gives the schedule events until it has enough, or there are no more.
func (s *sender) fill() error {
	for !s.caughtUp && s.schedule.wantsEvents() {
		s.caughtUp = true
		page, err := s.feed.After(s.progress.read, pageEvents)
		if err != nil || len(page) == 0 {
			return err
		}
		if err := s.progress.check(); err != nil { // that the page follows on from the last
			return err
		}
		size := 0
		for _, e := range page {
			body, err := json.Marshal(e)
			if err != nil {
				return err
			}
			s.schedule.add(e.ObjectID, pending{e.Seq, e.ID, body}, trial{})
			s.progress.read, s.progress.readTime, size = e.Seq, e.CreatedAt, size+len(body)
		}
		// After a small page, waiting for the next tick gathers a larger one.
		s.caughtUp = len(page) < pageEvents && size < largePageBytes
	}
	return nil
}

// dispatch starts every request that is due.
func (s *sender) dispatch(ctx context.Context) error {
	for len(s.stopping) == 0 && s.lease.valid(time.Now()) {
		l := s.schedule.next(time.Now())
		if l == nil {
			break
		}
		e := l.events[0]
		if e.body == nil {
			stored, err := events.Get(s.db, e.seq)
			if err == nil {
				e.body, err = json.Marshal(stored)
			}
			if err != nil || !s.lease.valid(time.Now()) { // the read may have taken long
				s.schedule.putBack(l)
				return err
			}
		}
		go func() {
			o := s.poster.post(ctx, e.id, e.body)
			s.results <- result{l, o, o.status == 0 && ctx.Err() != nil}
		}()
	}
	return nil
}

func (s *sender) settle(r result) {
	if r.cutOff {
		s.schedule.putBack(r.line)
		return
	}
	now, id := time.Now(), r.line.events[0].id
	s.schedule.settle(r.line, r.outcome, now)
	if r.failure == "" {
		s.report.delivered(now)
		return
	}
	s.report.failed(r.line, s.schedule.streak.since, now)
	s.progress.latestError = r.failure + " (event " + id + ")"
}

func (s *sender) save() error {
	held, err := s.progress.save(s.schedule)
	if len(held) > 0 {
		s.report.log.Warn().Int("count", len(held)).Str("event_id", held[0].webhookID).Str("error", held[0].failure).
			Msg("events are held; orderd destination list shows them")
	}
	if err == nil {
		err = tally(s.db, s.plan.id, tallySteps)
	}
	if !errors.Is(err, errSuperseded) {
		s.saving.note(err)
	}
	return err
}
