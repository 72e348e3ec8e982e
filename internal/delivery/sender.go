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

	// How long requests in flight may take to finish when their sender is to stop.
	// One that is cut off is sent again.
	graceAtChange = 750 * time.Millisecond // a command takes effect within two seconds
	graceAtExit   = 3 * time.Second

	// A sender that has got nothing but busy outcomes for this long lets another
	// server try, since the fault may be in its own network.
	yieldAfter = 2 * time.Minute
)

var errUnreachable = errors.New("this server cannot reach the receiver")

// config is what a sender works by. When it changes, a new sender starts.
type config struct {
	revision int64
	webhook.Target
}

// sender delivers to one destination by one config. One goroutine owns all its state.
// Others read the feed and make the requests, and answer over channels.
type sender struct {
	*Service
	config    config
	lease     *lease
	monitor   *monitor
	progress  *progress
	scheduler *scheduler
	poster    *webhook.Poster

	goroutines sync.WaitGroup
	results    chan result

	unreachableSince time.Time // zero if the last outcome came from the receiver itself
}

// result is an attempt that has ended.
type result struct {
	attempt attempt
	outcome webhook.Outcome
}

func (s *Service) newSender(c config, l *lease, m *monitor) (*sender, error) {
	p := &progress{db: s.db, log: m.log, name: l.name, self: s.self}
	q, err := p.load()
	if err != nil {
		return nil, err
	}
	poster, err := webhook.NewPoster(s.machine, c.Target)
	if err != nil {
		return nil, err
	}
	return &sender{
		Service:   s,
		config:    c,
		lease:     l,
		monitor:   m,
		progress:  p,
		scheduler: newScheduler(q, c.MaxInFlight),
		poster:    poster,
		results:   make(chan result, webhook.MaxInFlight),
	}, nil
}

// run sends until stop ends or the config changes. It returns errSuperseded if the
// fence closes, and errUnreachable if another server should try.
func (s *sender) run(stop context.Context) error {
	defer s.poster.Close()
	defer s.goroutines.Wait()

	// Requests do not end with stop, but get some grace.
	ctx, cutOff := context.WithCancel(context.Background())
	defer cutOff()

	pages := make(chan []events.Event)
	position := s.progress.saved.position
	s.goroutines.Go(func() { s.readFeed(ctx, position, pages) })

	trouble := observe.Trouble(s.monitor.log, "cannot read or save what is to be sent")
	timer := time.NewTimer(maxBackoff)
	tick := host.Tick(s.period)
	for {
		wakeAt, dispatchErr := s.dispatch(ctx)
		if wakeAt.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(time.Until(wakeAt))
		}
		var nextPage <-chan []events.Event // nil blocks
		if s.scheduler.wantsEvents() {
			nextPage = pages
		}

		select {
		case <-timer.C:
		case r := <-s.results:
			s.record(r)
		case page := <-nextPage:
			if err := s.enqueue(page); err != nil {
				// The page is lost, so a new sender must start from the saved position.
				return errors.Join(err, s.save())
			}
		case <-tick:
			saveErr := s.save()
			if errors.Is(saveErr, errSuperseded) {
				return saveErr
			}
			// Renew after the save, which may take longer than the lease lasts.
			latest, _, leaseErr := s.lease.acquire()
			trouble(errors.Join(dispatchErr, saveErr, leaseErr))
			if leaseErr == nil && latest != s.config {
				return s.drain(ctx, cutOff, graceAtChange)
			}
			if s.shouldYield(time.Now()) {
				return errors.Join(errUnreachable, s.drain(ctx, cutOff, graceAtChange))
			}
			tick = host.Tick(s.period)
		case <-stop.Done():
			return s.drain(ctx, cutOff, graceAtExit)
		}
	}
}

func (s *sender) save() error {
	s.monitor.noteQueue(s.scheduler.queue)
	return s.progress.save(s.scheduler.queue)
}

// drain waits for the requests in flight, cuts off those that outlast grace, and saves.
func (s *sender) drain(ctx context.Context, cutOff context.CancelFunc, grace time.Duration) error {
	timer := time.AfterFunc(grace, cutOff)
	defer timer.Stop()
	for range s.scheduler.window.requests {
		r := <-s.results
		if r.outcome.Verdict == webhook.Busy && ctx.Err() != nil {
			continue // being cut off says nothing of the receiver
		}
		s.record(r)
	}
	return s.save()
}

// readFeed keeps one page of the feed ready.
func (s *sender) readFeed(ctx context.Context, after int64, pages chan<- []events.Event) {
	trouble := observe.Trouble(s.monitor.log, "cannot read events to send")
	for ctx.Err() == nil {
		page, err := s.feed.Await(ctx, events.Everyone, after, pageEvents)
		trouble(err)
		if len(page) == 0 {
			host.Rest(ctx, s.period)
			continue
		}
		select {
		case pages <- page:
			after = page[len(page)-1].Seq
		case <-ctx.Done():
		}
	}
}

// enqueue queues a page, if it follows on from the last.
func (s *sender) enqueue(page []events.Event) error {
	if err := s.progress.checkFence(); err != nil {
		return err
	}
	for _, e := range page {
		body, err := json.Marshal(e)
		if err != nil {
			body = nil // loadBody reports it when the event's turn comes
		}
		s.scheduler.queue.add(e.ObjectID, pending{seq: e.Seq, id: e.ID, body: body})
		s.progress.lastRead = e
	}
	return nil
}

// dispatch starts every request that may go now. It returns the time at which to
// call it again, which is zero if waiting alone will not let another go.
func (s *sender) dispatch(ctx context.Context) (time.Time, error) {
	for {
		now := time.Now()
		if !s.lease.valid(now) || !s.scheduler.window.fits(0) {
			return time.Time{}, nil
		}
		o, wakeAt := s.scheduler.next(now)
		if o == nil {
			return wakeAt, nil
		}
		e := o.events[0]
		if e.body == nil {
			if err := s.loadBody(o); err != nil {
				return time.Time{}, err
			}
			continue // the lease may have run out during the read
		}
		if !s.scheduler.window.fits(len(e.body)) {
			return time.Time{}, nil
		}
		a := s.scheduler.start(o, len(e.body), s.poster.TimeoutFor(len(e.body)), now)
		s.goroutines.Go(func() {
			outcome := s.poster.Post(ctx, e.id, e.body)
			s.results <- result{attempt: a, outcome: outcome}
		})
	}
}

// loadBody reads the body of an object's oldest event. A damaged event counts as
// refused, so that it stops no other object.
func (s *sender) loadBody(o *object) error {
	stored, err := events.Get(s.db, o.seq())
	if err != nil {
		return err
	}
	body, err := json.Marshal(stored)
	if err == nil {
		o.events[0].body = body
		return nil
	}
	now := time.Now()
	a := s.scheduler.start(o, 0, 0, now)
	s.scheduler.finish(a, webhook.Outcome{Verdict: webhook.Refused, Reason: "the stored event is damaged, and cannot be sent"}, now)
	return nil
}

// record takes the result of a request.
func (s *sender) record(r result) {
	now := time.Now()
	o := r.attempt.object
	s.scheduler.finish(r.attempt, r.outcome, now)

	if r.outcome.Verdict == webhook.Delivered {
		s.monitor.noteDelivery(now)
	} else {
		s.monitor.noteFailure(r.outcome, o.held || o.overtaken > 0, now)
	}
	if r.outcome.WebPage {
		s.progress.sawWebPage = true
	}

	// A 502 may come from a proxy on the way, but a receiver that asks for a wait is there.
	reached := r.outcome.Verdict != webhook.Busy || r.outcome.StopsAll || r.outcome.RetryAfter > 0
	if reached {
		s.unreachableSince = time.Time{}
	} else if s.unreachableSince.IsZero() {
		s.unreachableSince = r.attempt.began
	}
}

// shouldYield says whether to hand the lease to another server.
func (s *sender) shouldYield(now time.Time) bool {
	if s.unreachableSince.IsZero() || now.Sub(s.unreachableSince) < yieldAfter {
		return false
	}
	// The other server would not know of a Retry-After.
	return s.lease.contested(now) && now.After(s.scheduler.pausedUntil)
}
