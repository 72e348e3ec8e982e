package db

import (
	"fmt"
	"runtime/debug"
	"sync"
)

// The limits of waiting. Beyond them a request is refused at once.
const (
	WritePlaces = 2048 // of which one client can have half
	queueLength = 8192 // more than there are connections, each of which waits for one thing
)

// Places is a number of places to wait in, shared fairly: a client gets another
// only while it holds fewer than are free. So one that floods stops at half, two
// stop at a third each, and there is room for the rest.
type Places struct {
	mu   sync.Mutex
	free int
	held map[int64]int
}

// NewPlaces makes n free places.
func NewPlaces(n int) *Places { return &Places{free: n, held: map[int64]int{}} }

// Take gives the client a place, unless it has its share.
func (p *Places) Take(clientID int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.held[clientID] >= p.free {
		return false
	}
	p.held[clientID]++
	p.free--
	return true
}

// Leave frees a place that Take gave.
func (p *Places) Leave(clientID int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free++
	if p.held[clientID]--; p.held[clientID] == 0 {
		delete(p.held, clientID)
	}
}

// Taken counts the places that are not free.
func (p *Places) Taken() (n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, held := range p.held {
		n += held
	}
	return n
}

// ErrFlood refuses a write whose client has its share of the WritePlaces.
var ErrFlood = fmt.Errorf("%w: too many of this client's writes are waiting", ErrUnavailable)

// Queue hands work to the goroutines that own connections. They take all that
// is waiting, so that it shares a round trip or a commit.
type Queue[T any] struct {
	Jobs chan *Job[T]

	closing sync.RWMutex
	closed  bool
}

// Job is work whose caller waits for it to be finished.
type Job[T any] struct {
	Work T
	done chan error
}

// NewQueue makes an empty queue.
func NewQueue[T any]() *Queue[T] { return &Queue[T]{Jobs: make(chan *Job[T], queueLength)} }

// Do queues work and waits for its result.
func (q *Queue[T]) Do(work T) error {
	j := &Job[T]{work, make(chan error, 1)}
	q.closing.RLock()
	if q.closed {
		j.Finish(fmt.Errorf("%w: closed", ErrUnavailable))
	} else {
		select {
		case q.Jobs <- j:
		default:
			j.Finish(fmt.Errorf("%w: %d requests are waiting", ErrUnavailable, queueLength))
		}
	}
	q.closing.RUnlock()
	return <-j.done
}

// Finish lets the job's caller go on.
func (j *Job[T]) Finish(err error) { j.done <- err }

// Fill adds the jobs that are waiting to batch, until it has most.
func (q *Queue[T]) Fill(batch []*Job[T], most int) []*Job[T] {
	for len(batch) < most {
		select {
		case j, open := <-q.Jobs:
			if !open {
				return batch
			}
			batch = append(batch, j)
		default:
			return batch
		}
	}
	return batch
}

// Close refuses further work. What is queued stays to be done.
func (q *Queue[T]) Close() {
	q.closing.Lock()
	defer q.closing.Unlock()
	if !q.closed {
		q.closed = true
		close(q.Jobs)
	}
}

// Safely turns a panic into an error, so that one job cannot end the others.
func Safely(fn func(Tx) error, tx Tx) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	return fn(tx)
}
