package sqlite

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"orderd/internal/db"
)

const (
	readConns = 4
	readWait  = 2 * time.Second // for a free one
)

// readers lends out the read connections, the last returned first. Every commit
// empties their caches, so only one that was just used has any pages.
type readers struct {
	turns chan struct{} // one for each free connection
	mu    sync.Mutex
	free  []*conn
}

// Query runs on a read connection, so it is answered while writes are blocked.
func (d *DB) Query(query string, args ...any) db.Rows {
	return func(more func() bool, dest ...any) error {
		c, err := d.readers.take()
		if err != nil {
			return err
		}
		defer d.readers.put(c)
		return c.Query(query, args...)(more, dest...)
	}
}

func (r *readers) take() (*conn, error) {
	select {
	case <-r.turns: // the usual case needs no timer
	default:
		select {
		case <-r.turns:
		case <-time.After(readWait):
			return nil, fmt.Errorf("%w: no turn to read within %s", db.ErrUnavailable, readWait)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.free[len(r.free)-1]
	r.free = r.free[:len(r.free)-1]
	return c, nil
}

func (r *readers) put(c *conn) {
	r.mu.Lock()
	r.free = append(r.free, c)
	r.mu.Unlock()
	r.turns <- struct{}{}
}

// close waits for n connections to come back, and closes them.
func (r *readers) close(n int) error {
	var errs []error
	for range n {
		c, err := r.take()
		if err == nil {
			err = c.close()
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}
