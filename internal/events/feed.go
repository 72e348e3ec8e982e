package events

import (
	"context"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/paging"
	"orderd/internal/host"
	"orderd/internal/problem"
)

const (
	// MaxWaitSeconds is the longest that a reader may ask to wait.
	MaxWaitSeconds = 30

	maxWaitingReaders = 128 // one caller can have half

	// A waiting reader is woken by this process's commits. To see another process's
	// it polls: often just after an event, and then less and less often.
	minPollInterval = 20 * time.Millisecond
	maxPollInterval = time.Second
)

// Feed reads events in their order.
type Feed struct {
	db      db.DB
	waiting *db.FairLimiter
}

// NewFeed reads the events of d.
func NewFeed(d db.DB) *Feed { return &Feed{db: d, waiting: db.NewFairLimiter(maxWaitingReaders)} }

// Request is what a reader asks for.
type Request struct {
	Caller int64 // who waits
	Client int64 // whose events: a client, or Everyone
	Cursor string
	Limit  int
	Wait   time.Duration
}

// Read returns the events after a cursor, oldest first. If there are none it waits
// for one (a long poll), until the wait is over or ctx ends.
func (f *Feed) Read(ctx context.Context, r Request) (paging.Page[Event], error) {
	var page paging.Page[Event]
	c, err := f.locate(r.Client, r.Cursor)
	if err != nil {
		return page, err
	}
	if r.Wait > 0 {
		if !f.waiting.Acquire(r.Caller) {
			return page, problem.New(problem.Unavailable, "Too many of your readers are waiting already; try again")
		}
		defer f.waiting.Release(r.Caller)
	}

	ctx, cancel := context.WithTimeout(ctx, r.Wait)
	defer cancel()
	found, err := f.Await(ctx, r.Client, c.id, r.Limit)
	if err != nil {
		return page, err
	}
	// Events may have been deleted since locate looked.
	if r.Cursor != fromOldest {
		if err := f.requireNoneMissed(r.Client, c); err != nil {
			return page, err
		}
	}

	for _, e := range found {
		c.pass(e)
	}
	page.Data = found
	page.Next = new(c.String())
	return page, nil
}

// Await returns the events above position. If there are none it waits for one,
// until ctx ends.
func (f *Feed) Await(ctx context.Context, clientID, position int64, limit int) ([]Event, error) {
	interval := minPollInterval
	for {
		// The channel is taken before the read, so that no commit falls in between.
		committed := f.db.Notified()
		readAt := time.Now()
		found, err := f.after(clientID, position, limit)
		if err != nil || len(found) > 0 || ctx.Err() != nil {
			return found, err
		}
		select {
		case <-ctx.Done():
		case <-host.Tick(interval):
		case <-committed:
			// The commit may be another client's. Pause, so that a stream of those
			// does not cause a stream of reads.
			time.Sleep(minPollInterval - time.Since(readAt))
		}
		interval = min(2*interval, maxPollInterval)
	}
}

// after returns the events above position that can be read now.
func (f *Feed) after(clientID, position int64, limit int) ([]Event, error) {
	newest, err := newestKept(f.db, clientID)
	if err != nil {
		return nil, err
	}
	if newest.id <= position {
		return nil, nil
	}
	ids, err := f.nextPageIDs(clientID, position, limit)
	if err != nil || len(ids) == 0 {
		return nil, err
	}
	// An event with a lower id may yet commit, and the reader must not pass it. The
	// wait is for this feed's next event: to settle only the ids before that one,
	// which are other clients' or unused, would leave the reader where it is.
	first, last := ids[0], ids[len(ids)-1]
	settled, err := f.db.Settled(first-1, last)
	if err != nil {
		return nil, err
	}

	where, orderBy := feedOf(clientID, "ASC")
	query := selectEvents + where + ` AND id > $2 AND id <= $3` + orderBy + ` LIMIT $4`
	var page paging.Page[Event]
	for row := range f.db.Query(query, clientID, position, settled, limit) {
		e, err := scan(row)
		if err != nil {
			return nil, err
		}
		page.Add(e, len(e.Data))
		if page.Full(limit) {
			break
		}
	}
	return page.Data, nil
}

// nextPageIDs returns the ids of the events above position that fit in a page. It reads
// only their sizes, so that PostgreSQL need not send 500 large events for a page of 17.
func (f *Feed) nextPageIDs(clientID, position int64, limit int) ([]int64, error) {
	where, orderBy := feedOf(clientID, "ASC")
	query := `SELECT id, octet_length(data) FROM events` + where + ` AND id > $2` + orderBy + ` LIMIT $3`
	var page paging.Page[int64]
	for row := range f.db.Query(query, clientID, position, limit) {
		var id int64
		var size int
		if err := row.Scan(&id, &size); err != nil {
			return nil, err
		}
		page.Add(id, size)
		if page.Full(limit) {
			break
		}
	}
	return page.Data, nil
}

// Waiting counts the readers that wait for an event.
func (f *Feed) Waiting() int { return f.waiting.InUse() }
