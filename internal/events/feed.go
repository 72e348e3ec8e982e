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

	waitPlaces = 128 // one caller can have half

	// A waiting reader hears at once of what this process writes. For what another
	// does, it looks soon after the last event, and then less and less often.
	soonestLook = 20 * time.Millisecond
	slowestLook = time.Second
)

// Feed reads events in their order.
type Feed struct {
	db      db.DB
	waiting *db.FairLimiter
}

// NewFeed reads the events of d.
func NewFeed(d db.DB) *Feed { return &Feed{db: d, waiting: db.NewFairLimiter(waitPlaces)} }

// Request is what a reader asks for.
type Request struct {
	Caller int64 // who waits
	Client int64 // whose events: a client, or Everyone
	Cursor string
	Limit  int
	Wait   time.Duration
}

// Read returns the events after a cursor, oldest first. If there are none it waits
// for one, until the wait is over or ctx ends.
func (f *Feed) Read(ctx context.Context, r Request) (p paging.Page[Event], _ error) {
	c, err := f.locate(r.Client, r.Cursor)
	if err != nil {
		return p, err
	}
	if r.Wait > 0 {
		if !f.waiting.Acquire(r.Caller) {
			return p, problem.New(problem.Unavailable, "Too many of your readers are waiting already; try again")
		}
		defer f.waiting.Release(r.Caller)
	}
	ctx, cancel := context.WithTimeout(ctx, r.Wait)
	defer cancel()
	found, err := f.Await(ctx, r.Client, c.id, r.Limit)
	if p.Data = found.Events; err != nil {
		return p, err
	}
	if r.Cursor != oldest { // events may have been deleted meanwhile
		err = f.requireWhole(r.Client, c)
	}
	for _, e := range p.Data {
		c.id, c.createdAt, c.ahead = e.Seq, e.CreatedAt, max(0, c.ahead-1)
	}
	p.Next = new(c.String())
	return p, err
}

// Batch is some events of a feed.
type Batch struct {
	Events []Event
	Newest int64 // the feed's, which may be beyond them
}

// Await returns the events above position. If there are none it waits for one,
// until ctx ends.
func (f *Feed) Await(ctx context.Context, clientID, position int64, limit int) (Batch, error) {
	for rest := soonestLook; ; rest = min(2*rest, slowestLook) {
		woken, looked := f.db.Notified(), time.Now()
		if b, err := f.after(clientID, position, limit); err != nil || len(b.Events) > 0 || ctx.Err() != nil {
			return b, err
		}
		select {
		case <-ctx.Done():
		case <-host.Tick(rest):
		case <-woken:
			time.Sleep(soonestLook - time.Since(looked)) // so that a stream of writes is not a stream of looks
		}
	}
}

func (f *Feed) after(clientID, position int64, limit int) (Batch, error) {
	end, err := newest(f.db, clientID)
	if err != nil || end.id <= position {
		return Batch{}, err
	}
	// An event with a lower id may yet commit, and the reader must not pass it.
	settled, err := f.db.Settled(position, end.id)
	if err != nil {
		return Batch{}, err
	}
	var p paging.Page[Event]
	where, orderBy := feedOf(clientID, "ASC")
	for row := range f.db.Query(selectEvents+where+` AND id > $2 AND id <= $3`+orderBy+` LIMIT $4`, clientID, position, settled, limit) {
		e, err := scan(row)
		if err != nil {
			return Batch{}, err
		}
		if p.Add(e, len(e.Data)); p.Full(limit) {
			break
		}
	}
	return Batch{p.Data, end.id}, nil
}

// Waiting counts the readers that wait for an event.
func (f *Feed) Waiting() int { return f.waiting.InUse() }
