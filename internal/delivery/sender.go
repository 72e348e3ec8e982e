package delivery

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"orderd/internal/delivery/webhook"
	"orderd/internal/events"
	"orderd/internal/host"
	"orderd/internal/observe"
)

const (
	pageEvents = 256 // read from the feed at a time

	// How long requests under way may take to finish when their sender is to stop.
	// One that is cut off is sent again.
	graceAtChange = 750 * time.Millisecond // a command takes effect within two seconds
	graceAtExit   = 3 * time.Second
)

// plan is what a sender works by. When it changes, a new sender starts.
type plan struct {
	revision int64
	webhook.Target
}

// sender delivers to one destination by one plan. One goroutine owns all of it.
// Helpers read the feed and make the requests.
type sender struct {
	*Service
	plan   plan
	lease  *lease
	report *report

	poster   *webhook.Poster
	queue    *queue
	pace     pace
	progress *progress
	helpers  sync.WaitGroup
	results  chan result
}

// result is an attempt that has ended.
type result struct {
	line *line
	attempt
	webhook.Outcome
}

// run returns when stop ends, the plan changes or the sender is superseded.
func (s *sender) run(stop context.Context) (err error) {
	s.progress = &progress{db: s.db, log: s.report.log, name: s.lease.name, self: s.self}
	if s.queue, err = s.progress.load(); err != nil {
		return err
	}
	if s.poster, err = webhook.NewPoster(s.machine, s.plan.Target); err != nil {
		return err
	}
	s.pace, s.results = newPace(s.plan.MaxInFlight), make(chan result, webhook.MaxInFlight)
	defer s.poster.Close()
	defer s.helpers.Wait()
	ctx, cutOff := context.WithCancel(context.Background())
	defer cutOff()
	pages, position := make(chan events.Batch), s.progress.position
	s.helpers.Go(func() { s.read(ctx, position, pages) })

	wake, tick := time.NewTimer(longestWait), host.Tick(s.period)
	for trouble := observe.Trouble(s.report.log, "cannot read or save what is to be sent"); ; {
		next, err := s.dispatch(ctx)
		wake.Reset(time.Until(next))
		wanted := pages
		if !s.queue.wantsEvents() {
			wanted = nil
		}
		select {
		case <-wake.C:
		case r := <-s.results:
			s.settle(r)
		case page := <-wanted:
			if err := s.take(page); err != nil { // the page is lost, so start afresh
				return errors.Join(err, s.progress.save(s.queue))
			}
		case <-tick:
			if err = errors.Join(err, s.progress.save(s.queue)); errors.Is(err, errSuperseded) {
				return err
			}
			latest, _, lookErr := s.lease.look() // after the save, which may take longer than trust lasts
			if trouble(errors.Join(err, lookErr)); lookErr == nil && latest != s.plan {
				return s.finish(ctx, time.AfterFunc(graceAtChange, cutOff))
			}
			tick = host.Tick(s.period)
		case <-stop.Done():
			return s.finish(ctx, time.AfterFunc(graceAtExit, cutOff))
		}
	}
}

// finish waits for the requests under way, which grace cuts off, and saves.
func (s *sender) finish(ctx context.Context, grace *time.Timer) error {
	defer grace.Stop()
	for range s.pace.flying {
		if r := <-s.results; r.Verdict != webhook.Busy || ctx.Err() == nil { // being cut off says nothing of the receiver
			s.settle(r)
		}
	}
	return s.progress.save(s.queue)
}

// read keeps one page of the feed ready.
func (s *sender) read(ctx context.Context, after int64, pages chan<- events.Batch) {
	for trouble := observe.Trouble(s.report.log, "cannot read events to send"); ctx.Err() == nil; {
		page, err := s.feed.Await(ctx, events.Everyone, after, pageEvents)
		if trouble(err); len(page.Events) == 0 {
			host.Rest(ctx, s.period)
			continue
		}
		select {
		case pages <- page:
			after = page.Events[len(page.Events)-1].Seq
		case <-ctx.Done():
		}
	}
}

// take queues a page, if it follows on from the last.
func (s *sender) take(page events.Batch) error {
	if err := s.progress.check(); err != nil {
		return err
	}
	s.queue.newest = page.Newest
	for _, e := range page.Events {
		body, err := json.Marshal(e)
		if err != nil {
			body = nil // dispatch reports it
		}
		s.queue.add(e.ObjectID, pending{e.Seq, e.ID, body}, trial{})
		s.progress.read = e
	}
	return nil
}

// dispatch starts every request that may go, and says when time alone will let
// another.
func (s *sender) dispatch(ctx context.Context) (next time.Time, _ error) {
	for {
		now := time.Now()
		notByTime := now.Add(time.Hour)
		if at := s.pace.opensAt(); at.After(now) {
			return at, nil
		} else if !s.pace.fits(0) || !s.lease.trusted(now) {
			return notByTime, nil
		}
		l, due := s.queue.next(now, notByTime)
		if l == nil {
			return due, nil
		}
		e := &l.events[0]
		if e.body == nil {
			stored, err := events.Get(s.db, e.seq)
			if err != nil {
				return notByTime, err
			}
			if e.body, err = json.Marshal(stored); err != nil { // which must not stop the others
				s.queue.take(l, now)
				s.queue.settle(l, webhook.Outcome{Verdict: webhook.Refused, Reason: "the stored event is damaged, and cannot be sent"}, now, now)
			}
			continue // since that may have taken long
		} else if !s.pace.fits(len(e.body)) {
			return notByTime, nil
		}
		s.queue.take(l, now)
		id, body := e.id, e.body
		a := s.pace.start(len(body), s.poster.Allows(len(body)), now)
		s.helpers.Go(func() { s.results <- result{l, a, s.poster.Post(ctx, id, body)} })
	}
}

func (s *sender) settle(r result) {
	now := time.Now()
	s.pace.end(r.attempt, r.Outcome, now)
	s.queue.settle(r.line, r.Outcome, r.began, now)
	s.report.note(r.Outcome, r.line.held, now)
	s.progress.sawWebPage = s.progress.sawWebPage || r.WebPage
}
