package sqlite

import (
	"fmt"

	"orderd/internal/db"
)

const (
	maxWaitingWrites = 1024
	maxWaitingReads  = 4096
)

// job is a function that waits for the goroutine that owns a connection.
type job struct {
	fn   func(db.Tx) error
	err  error
	done chan struct{}
}

// submit queues fn and waits for its result. A full queue refuses at once.
func (d *DB) submit(queue chan *job, fn func(db.Tx) error) error {
	j := &job{fn: fn, done: make(chan struct{})}
	d.closing.RLock()
	if d.closed {
		j.finish(fmt.Errorf("%w: closed", db.ErrUnavailable))
	} else {
		select {
		case queue <- j:
		default:
			j.finish(fmt.Errorf("%w: %d requests are waiting", db.ErrUnavailable, cap(queue)))
		}
	}
	d.closing.RUnlock()
	<-j.done
	return j.err
}

func (j *job) finish(err error) {
	j.err = err
	close(j.done)
}

// next is the next waiting job, or nil.
func next(queue chan *job) *job {
	select {
	case j := <-queue:
		return j
	default:
		return nil
	}
}
