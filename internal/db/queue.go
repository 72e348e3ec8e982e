package db

import (
	"fmt"
	"slices"
	"sort"
	"sync"
	"time"
)

// The limits of waiting. Beyond them a request is refused at once.
const (
	MaxWaitingWrites = 2048 // of which one client can have half
	queueLength      = 8192 // more than there are connections, each of which waits for one thing
)

// FairLimiter is a number of places to wait in, shared fairly: a client gets another
// only while it holds fewer than are free. So one that floods stops at half, two
// stop at a third each, and there is room for the rest.
type FairLimiter struct {
	mu         sync.Mutex
	all, taken int
	held       map[int64]int
}

// NewFairLimiter makes n free places.
func NewFairLimiter(n int) *FairLimiter { return &FairLimiter{all: n, held: map[int64]int{}} }

// Acquire gives the client a place, unless it has its share.
func (p *FairLimiter) Acquire(clientID int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.held[clientID] >= p.all-p.taken {
		return false
	}
	p.held[clientID]++
	p.taken++
	return true
}

// Release frees a place that Acquire gave.
func (p *FairLimiter) Release(clientID int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.taken--
	if p.held[clientID]--; p.held[clientID] == 0 {
		delete(p.held, clientID)
	}
}

// InUse counts the places that are not free.
func (p *FairLimiter) InUse() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.taken
}

// ErrFlood refuses a write whose client has its share of the MaxWaitingWrites.
var ErrFlood = fmt.Errorf("%w: too many of this client's writes are waiting", ErrUnavailable)

// Queue shares a few workers, each of which owns a connection, among many callers.
// A worker takes all the jobs that wait, so that they share a round trip or a commit.
type Queue[T any] struct {
	Timeout time.Duration // how long a job waits for a worker; zero is for ever

	mu      sync.Mutex
	idle    []Worker[T]
	waiting []*Job[T] // by round
	closed  bool
	busy    sync.WaitGroup
}

// Worker finishes first, and any further jobs that it takes with Fill.
type Worker[T any] func(first *Job[T])

// Job is work whose caller waits for it to be finished.
type Job[T any] struct {
	Work          T
	client, round int64
	done          chan error
}

// Finish lets the job's caller go on.
func (j *Job[T]) Finish(err error) { j.done <- err }

// Add gives the queue another worker.
func (q *Queue[T]) Add(w Worker[T]) {
	q.busy.Add(1)
	go q.drain(w)
}

// Do has work done, and returns its result.
func (q *Queue[T]) Do(work T) error { return q.DoFor(0, work) }

// DoFor is Do for a client. Clients take turns, so that one with many jobs does
// not keep the others waiting.
func (q *Queue[T]) DoFor(clientID int64, work T) error {
	j := &Job[T]{Work: work, client: clientID, done: make(chan error, 1)}
	switch w, err := q.enter(j); {
	case err != nil:
		return err
	case w != nil:
		w(j) // on this goroutine, since waking another takes longer than a look-up
		if !q.rest(w) {
			go q.drain(w)
		}
	case q.Timeout > 0:
		defer time.AfterFunc(q.Timeout, func() { q.giveUp(j) }).Stop()
	}
	return <-j.done
}

// enter returns an idle worker for j, or else queues it.
func (q *Queue[T]) enter(j *Job[T]) (w Worker[T], _ error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch last := len(q.idle) - 1; {
	case q.closed:
		return nil, fmt.Errorf("%w: closed", ErrUnavailable)
	case last >= 0:
		w, q.idle = q.idle[last], q.idle[:last]
		q.busy.Add(1)
		return w, nil
	case len(q.waiting) == queueLength:
		return nil, fmt.Errorf("%w: %d requests are waiting", ErrUnavailable, queueLength)
	}
	// It joins the round after its client's last job, or else after the first job.
	for i, ahead := range slices.Backward(q.waiting) {
		if ahead.client == j.client || i == 0 {
			j.round = ahead.round + 1
			break
		}
	}
	at := sort.Search(len(q.waiting), func(i int) bool { return q.waiting[i].round > j.round })
	q.waiting = slices.Insert(q.waiting, at, j)
	return nil, nil
}

func (q *Queue[T]) giveUp(j *Job[T]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := slices.Index(q.waiting, j); i >= 0 {
		q.waiting = slices.Delete(q.waiting, i, i+1)
		j.Finish(fmt.Errorf("%w: the requests ahead have taken more than %s", ErrUnavailable, q.Timeout))
	}
}

// rest makes w idle, unless jobs are waiting.
func (q *Queue[T]) rest(w Worker[T]) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) > 0 {
		return false
	}
	q.idle = append(q.idle, w)
	q.busy.Done()
	return true
}

func (q *Queue[T]) drain(w Worker[T]) {
	for !q.rest(w) {
		for _, first := range q.Fill(nil, 1) {
			w(first)
		}
	}
}

// Fill adds the jobs that are waiting to batch, until it has most.
func (q *Queue[T]) Fill(batch []*Job[T], most int) []*Job[T] {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := max(0, min(len(q.waiting), most-len(batch)))
	batch = append(batch, q.waiting[:n]...)
	clear(q.waiting[:n])
	q.waiting = q.waiting[n:]
	return batch
}

// Waiting counts the jobs that no worker has taken.
func (q *Queue[T]) Waiting() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting)
}

// Close refuses further work, and returns when the rest is done.
func (q *Queue[T]) Close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.busy.Wait()
}
