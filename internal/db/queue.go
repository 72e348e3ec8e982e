package db

import (
	"fmt"
	"slices"
	"sort"
	"sync"
	"time"
)

// maxQueuedJobs is a backstop. It is more than the server has connections, each of
// which waits for one job at a time.
const maxQueuedJobs = 8192

// Queue shares a few workers among many callers, and lets a worker do several jobs
// at once. Typically a worker owns a database connection, and its jobs share a
// commit or a round trip. The zero value is an empty queue with no workers.
//
// A worker is a function, not a goroutine. A caller that finds an idle worker runs
// it itself, since waking another goroutine takes longer than a quick query. While
// jobs are waiting, a goroutine of the queue's calls the worker again and again.
type Queue[T any] struct {
	// Timeout is how long a job may wait for a worker; zero means no limit. Once a
	// worker has taken the job, its caller waits for the result however long it takes.
	Timeout time.Duration

	mu      sync.Mutex
	idle    []Worker[T]
	waiting []*Job[T] // sorted by round
	closed  bool
	busy    sync.WaitGroup // counts the workers that are not idle
}

// Worker does the job first, and may take more with Queue.Fill. It must call Finish
// once on each of them. The queue never runs one worker twice at the same time.
type Worker[T any] func(first *Job[T])

// Job is a piece of work whose caller is waiting for the result.
type Job[T any] struct {
	Work T

	clientID int64
	round    int64 // its place in the round-robin: see insert
	result   chan error
}

// Finish makes the job's call of Do or DoFor return err.
func (j *Job[T]) Finish(err error) { j.result <- err }

// AddWorker gives the queue another worker.
func (q *Queue[T]) AddWorker(worker Worker[T]) {
	q.busy.Add(1)
	go q.drain(worker)
}

// noClient is an id that no client has.
const noClient = 0

// Do is DoFor for work that belongs to no client. All such work shares one turn.
func (q *Queue[T]) Do(work T) error { return q.DoFor(noClient, work) }

// DoFor has a worker do work, and returns the result. Clients take turns
// (round-robin), so that one with many jobs does not keep the others waiting.
func (q *Queue[T]) DoFor(clientID int64, work T) error {
	job := &Job[T]{Work: work, clientID: clientID, result: make(chan error, 1)}
	worker, err := q.takeWorkerOrEnqueue(job)
	if err != nil {
		return err
	}
	if worker != nil {
		worker(job)
		q.release(worker)
		return <-job.result
	}
	return q.await(job)
}

// release makes worker idle or, if jobs are waiting, hands it to a new goroutine.
// The caller has its own result, and must not be held up by the others' jobs.
func (q *Queue[T]) release(worker Worker[T]) {
	next := q.nextJobOrIdle(worker)
	if next == nil {
		return
	}
	go func() {
		worker(next)
		q.drain(worker)
	}()
}

// await returns the result of a queued job, which fails if no worker takes it in time.
func (q *Queue[T]) await(job *Job[T]) error {
	if q.Timeout > 0 {
		// Not time.AfterFunc: even once stopped, it can keep the job in memory until it is due.
		select {
		case err := <-job.result:
			return err
		case <-time.After(q.Timeout):
			q.expire(job)
		}
	}
	return <-job.result
}

// takeWorkerOrEnqueue returns an idle worker. If there is none, it queues job and
// returns nil.
func (q *Queue[T]) takeWorkerOrEnqueue(job *Job[T]) (Worker[T], error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return nil, fmt.Errorf("%w: closed", ErrUnavailable)
	}
	if len(q.idle) > 0 {
		last := len(q.idle) - 1
		worker := q.idle[last]
		q.idle = q.idle[:last]
		q.busy.Add(1)
		return worker, nil
	}
	if len(q.waiting) == maxQueuedJobs {
		return nil, fmt.Errorf("%w: %d requests are waiting", ErrUnavailable, maxQueuedJobs)
	}
	q.insert(job)
	return nil, nil
}

// insert puts job at the end of its round. A round has at most one job of each
// client. So if a1 a2 a3 a4 are waiting, b1 and b2 make that a1 a2 b1 a3 b2 a4.
func (q *Queue[T]) insert(job *Job[T]) {
	job.round = q.nextRound(job.clientID)
	at := sort.Search(len(q.waiting), func(i int) bool { return q.waiting[i].round > job.round })
	q.waiting = slices.Insert(q.waiting, at, job)
}

// nextRound returns the round after that of the client's last waiting job. A client
// with none joins the round after the one that is being served, so that newcomers
// cannot keep that round going for ever.
func (q *Queue[T]) nextRound(clientID int64) int64 {
	if len(q.waiting) == 0 {
		return 0
	}
	for _, job := range slices.Backward(q.waiting) {
		if job.clientID == clientID {
			return job.round + 1
		}
	}
	return q.waiting[0].round + 1
}

// expire fails job, unless a worker has taken it.
func (q *Queue[T]) expire(job *Job[T]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.Index(q.waiting, job)
	if i < 0 {
		return
	}
	q.waiting = slices.Delete(q.waiting, i, i+1)
	job.Finish(fmt.Errorf("%w: the requests ahead have taken more than %s", ErrUnavailable, q.Timeout))
}

// drain runs worker until no job is waiting.
func (q *Queue[T]) drain(worker Worker[T]) {
	for {
		job := q.nextJobOrIdle(worker)
		if job == nil {
			return
		}
		worker(job)
	}
}

// nextJobOrIdle takes the first waiting job. If there is none, it makes worker idle
// and returns nil.
func (q *Queue[T]) nextJobOrIdle(worker Worker[T]) *Job[T] {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) > 0 {
		return q.pop()
	}
	q.idle = append(q.idle, worker)
	q.busy.Done()
	return nil
}

// Fill is for a worker. It moves waiting jobs to the end of batch, until batch has
// limit jobs or none is waiting, and returns batch.
func (q *Queue[T]) Fill(batch []*Job[T], limit int) []*Job[T] {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(batch) < limit && len(q.waiting) > 0 {
		batch = append(batch, q.pop())
	}
	return batch
}

func (q *Queue[T]) pop() *Job[T] {
	job := q.waiting[0]
	q.waiting[0] = nil // or the slice's array would keep the work in memory
	q.waiting = q.waiting[1:]
	return job
}

// Waiting counts the jobs that no worker has taken.
func (q *Queue[T]) Waiting() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting)
}

// Close refuses further work, and returns when all earlier work is done.
func (q *Queue[T]) Close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.busy.Wait()
}
