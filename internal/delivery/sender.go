package delivery

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"orderd/internal/db"
	"orderd/internal/events"
)

const pageEvents = 256 // read from the feed at a time

// sender delivers to one destination by one plan. One goroutine owns all of it.
// Others read the feed and make the requests.
type sender struct {
	db       db.DB
	plan     plan
	report   *report
	poster   *poster
	queue    *queue
	pace     pace
	progress *progress

	results       chan result
	confirmations chan confirmation
	stopping      chan time.Duration // the grace
	done          chan struct{}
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
	progress, queue, err := loadProgress(s.db, p, s.self)
	if err != nil {
		return nil, err
	}
	started := &sender{
		db: s.db, plan: p, report: r, poster: poster, queue: queue, pace: newPace(p.MaxInFlight), progress: progress,
		results: make(chan result, maxInFlight), confirmations: make(chan confirmation, 1),
		stopping: make(chan time.Duration, 1), done: make(chan struct{}),
	}
	go func() {
		started.run(s.feed)
		close(started.done)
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

// confirm lets the sender go on, and has it save.
func (s *sender) confirm(c confirmation) { offer(s.confirmations, c) }

// stop has the sender, if there is one, finish its requests and save.
func (s *sender) stop(grace time.Duration) {
	if s != nil {
		offer(s.stopping, grace)
	}
}

func (s *sender) hasEnded() bool {
	select {
	case <-s.done:
		return true
	default:
		return false
	}
}

// run returns when the sender is stopped or superseded.
func (s *sender) run(feed *events.Feed) {
	var helpers sync.WaitGroup
	defer s.poster.close()
	defer helpers.Wait()
	ctx, cutOff := context.WithCancel(context.Background())
	defer cutOff()
	pages, position := make(chan events.Batch), s.progress.position
	helpers.Go(func() { s.read(ctx, feed, position, pages) })

	var lease confirmation
	wake := time.NewTimer(longestWait)
	defer wake.Stop()
	trouble := trouble{log: s.report.log, what: "cannot read or save what is to be sent"}
	for {
		next, err := s.dispatch(ctx, lease, &helpers)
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
			if s.take(page) != nil { // the page is lost, so start afresh
				return
			}
		case lease = <-s.confirmations:
			if err = errors.Join(err, s.save(lease.epoch)); errors.Is(err, errSuperseded) {
				return
			}
			trouble.note(err)
		case grace := <-s.stopping:
			defer time.AfterFunc(grace, cutOff).Stop()
			for flying := s.pace.flying; flying > 0; flying-- {
				if r := <-s.results; r.verdict != busy || ctx.Err() == nil { // being cut off says nothing of the receiver
					s.settle(r)
				}
			}
			if err := s.save(s.progress.epoch); !errors.Is(err, errSuperseded) {
				trouble.note(err)
			}
			return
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
		s.progress.read, s.progress.readTime = e.Seq, e.CreatedAt
	}
	return nil
}

// dispatch starts every request that may go, and says when time alone will let
// another.
func (s *sender) dispatch(ctx context.Context, lease confirmation, requests *sync.WaitGroup) (next time.Time, _ error) {
	for {
		now := time.Now()
		notByTime := now.Add(time.Hour)
		if at := s.pace.opensAt(); at.After(now) {
			return at, nil
		} else if !s.pace.fits(0) || !lease.valid(now) || len(s.stopping) > 0 {
			return notByTime, nil
		}
		l, due := s.queue.next(now, notByTime)
		if l == nil {
			return due, nil
		}
		e := &l.events[0]
		if e.body == nil {
			stored, err := events.Get(s.db, e.seq)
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
	now, id := time.Now(), r.line.events[0].id
	s.pace.end(r.attempt, r.outcome, now)
	s.queue.settle(r.line, r.outcome, r.began, now)
	s.progress.note(id, r.outcome)
	s.report.note(r.outcome, r.line.held, now)
}

// save is given the epoch that the destination's row was last seen to have.
func (s *sender) save(epoch int64) error {
	news, err := s.progress.save(s.queue, epoch)
	if news.held > 0 {
		s.report.log.Warn().Int("count", news.held).Msg("events are held; orderd destination list shows them")
	}
	if news.warning {
		s.report.log.Warn().Msg(webPageWarning)
	}
	return err
}
