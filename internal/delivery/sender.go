package delivery

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"orderd/internal/events"
)

const pageEvents = 256 // read from the feed at a time

// sender delivers to one destination by one plan. One goroutine owns all of it.
// Others read the feed and make the requests.
type sender struct {
	plan     plan
	report   *report
	poster   *poster
	queue    *queue
	pace     pace
	progress *progress

	results  chan result
	leased   chan time.Time     // when the lease was last seen to be held; each has it save
	stopping chan time.Duration // the grace
	done     context.Context
}

// result is an attempt that has ended.
type result struct {
	line *line
	attempt
	outcome
}

func (s *Service) startSender(p plan, r *report) (*sender, error) {
	poster, err := newPoster(s.machine, p.target)
	if err != nil {
		return nil, err
	}
	progress := &progress{db: s.db, log: r.log, name: p.name, self: s.self}
	queue, err := progress.load()
	if err != nil {
		return nil, err
	}
	done, end := context.WithCancel(context.Background())
	started := &sender{
		plan: p, report: r, poster: poster, queue: queue, pace: newPace(p.MaxInFlight), progress: progress,
		results: make(chan result, maxInFlight), leased: make(chan time.Time, 1), stopping: make(chan time.Duration, 1), done: done,
	}
	go func() {
		if err := started.run(s.feed); err != nil && !errors.Is(err, errSuperseded) {
			r.log.Warn().Err(err).Msg("the latest deliveries were not saved, so they will be sent again")
		}
		end()
		offer(s.ended, struct{}{})
	}()
	return started, nil
}

// offer sends v unless c is full.
func offer[T any](c chan<- T, v T) {
	select {
	case c <- v:
	default:
	}
}

// stop has the sender, if there is one, finish its requests and save.
func (s *sender) stop(grace time.Duration) {
	if s != nil {
		offer(s.stopping, grace)
	}
}

// run returns when the sender is stopped or superseded.
func (s *sender) run(feed *events.Feed) error {
	var helpers sync.WaitGroup
	defer s.poster.close()
	defer helpers.Wait()
	ctx, cutOff := context.WithCancel(context.Background())
	defer cutOff()
	pages, position := make(chan events.Batch), s.progress.position
	helpers.Go(func() { s.read(ctx, feed, position, pages) })

	var leased time.Time
	wake := time.NewTimer(longestWait)
	defer wake.Stop()
	trouble := trouble{log: s.report.log, what: "cannot read or save what is to be sent"}
	for {
		next, err := s.dispatch(ctx, leased, &helpers)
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
		case leased = <-s.leased:
			if err = errors.Join(err, s.progress.save(s.queue)); errors.Is(err, errSuperseded) {
				return err
			}
			trouble.note(err)
		case grace := <-s.stopping:
			defer time.AfterFunc(grace, cutOff).Stop()
			for range s.pace.flying {
				if r := <-s.results; r.verdict != busy || ctx.Err() == nil { // being cut off says nothing of the receiver
					s.settle(r)
				}
			}
			return s.progress.save(s.queue)
		}
	}
}

// read keeps one page of the feed ready.
func (s *sender) read(ctx context.Context, feed *events.Feed, after int64, pages chan<- events.Batch) {
	trouble := trouble{log: s.report.log, what: "cannot read events to send"}
	for ctx.Err() == nil {
		page, err := feed.Await(ctx, events.Everyone, after, pageEvents)
		out, pause := pages, (<-chan time.Time)(nil)
		if trouble.note(err); len(page.Events) == 0 {
			out, pause = nil, time.After(time.Second)
		}
		select {
		case out <- page:
			after = page.Events[len(page.Events)-1].Seq
		case <-pause:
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
		body, _ := json.Marshal(e) // if that fails, dispatch finds out why
		s.queue.add(e.ObjectID, pending{e.Seq, e.ID, body}, trial{})
		s.progress.read = e
	}
	return nil
}

// dispatch starts every request that may go, and says when time alone will let
// another.
func (s *sender) dispatch(ctx context.Context, leased time.Time, requests *sync.WaitGroup) (next time.Time, _ error) {
	for {
		now := time.Now()
		notByTime := now.Add(time.Hour)
		if at := s.pace.opensAt(); at.After(now) {
			return at, nil
		} else if !s.pace.fits(0) || !trusted(leased, now) || len(s.stopping) > 0 {
			return notByTime, nil
		}
		l, due := s.queue.next(now, notByTime)
		if l == nil {
			return due, nil
		}
		e := &l.events[0]
		if e.body == nil {
			stored, err := events.Get(s.progress.db, e.seq)
			if err == nil {
				e.body, err = json.Marshal(stored)
			}
			if err != nil {
				e.body = nil
				return notByTime, err
			}
			continue // since that may have taken long
		} else if !s.pace.fits(len(e.body)) {
			return notByTime, nil
		}
		s.queue.take(l, now)
		id, body, route := e.id, e.body, s.poster.route(now)
		a := s.pace.start(len(body), s.poster.allows(len(body)), now)
		requests.Go(func() { s.results <- result{l, a, s.poster.post(ctx, route, id, body)} })
	}
}

func (s *sender) settle(r result) {
	now := time.Now()
	s.pace.end(r.attempt, r.outcome, now)
	s.queue.settle(r.line, r.outcome, r.began, now)
	s.report.note(r.outcome, r.line.held, now)
	s.progress.sawWebPage = s.progress.sawWebPage || r.webPage
}
