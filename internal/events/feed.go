package events

import (
	"context"
	"errors"
	"time"

	"orderd/internal/db"
	"orderd/internal/problem"
)

const (
	// MaxWaitSeconds is the longest that a reader may ask to wait.
	MaxWaitSeconds = 30

	// A waiting reader polls, because the write may come from another process.
	pollInterval = 50 * time.Millisecond
	waitPlaces   = 128 // bounds that polling; one caller can have half
)

// Feed reads events in their order.
type Feed struct {
	db      db.DB
	waiting *db.Places
}

// NewFeed reads the events of d.
func NewFeed(d db.DB) *Feed { return &Feed{d, db.NewPlaces(waitPlaces)} }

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
func (f *Feed) Read(ctx context.Context, r Request) (p db.Page[Event], _ error) {
	c, err := f.locate(r.Client, r.Cursor)
	if err != nil {
		return p, err
	}
	if r.Wait > 0 {
		if !f.waiting.Take(r.Caller) {
			return p, problem.New(problem.Unavailable, "Too many of your readers are waiting already; try again")
		}
		defer f.waiting.Leave(r.Caller)
	}
	ctx, cancel := context.WithTimeout(ctx, r.Wait)
	defer cancel()
	for {
		if p.Data, err = f.after(r.Client, c.id, r.Limit); err != nil {
			return p, err
		} else if len(p.Data) > 0 || ctx.Err() != nil {
			break
		}
		select {
		case <-ctx.Done():
		case <-time.After(pollInterval):
		}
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

// After returns the committed events above position, without waiting for new ones.
func (f *Feed) After(position int64, limit int) ([]Event, error) {
	return f.after(Everyone, position, limit)
}

func (f *Feed) after(clientID, position int64, limit int) ([]Event, error) {
	var newest int64
	where, orderBy := walk(clientID, "DESC")
	err := f.db.QueryRow(`SELECT id FROM events WHERE type <> '' AND `+where+` AND id > $2`+orderBy+` LIMIT 1`,
		clientID, position).Scan(&newest)
	if errors.Is(err, db.ErrNoRows) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	// An event with a lower id may yet commit, and the reader must not pass it.
	settled, err := f.db.Settled(position, newest)
	if err != nil {
		return nil, err
	}
	where, orderBy = walk(clientID, "ASC")
	return collect(f.db.Query(selectEvents+where+` AND id > $2 AND id <= $3`+orderBy+` LIMIT $4`, clientID, position, settled, limit), limit)
}

// Waiting counts the readers that wait for an event.
func (f *Feed) Waiting() int { return f.waiting.Taken() }
