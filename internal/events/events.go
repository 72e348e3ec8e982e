// Package events is the feed through which accepted instructions are handed on.
package events

import (
	"context"
	"time"

	"orderd/internal/db"
	"orderd/internal/page"
	"orderd/internal/problem"
)

const (
	// MaxWaitSeconds is the longest that a reader may ask to wait.
	MaxWaitSeconds = 30

	// A waiting reader polls, because the write may come from another process.
	pollInterval = 50 * time.Millisecond
	maxWaiting   = 64 // bounds that polling
)

// Event is a change, as the feed shows it.
type Event struct {
	Cursor    string  `json:"cursor"`
	Type      string  `json:"type"`
	Client    string  `json:"client_id"`
	CreatedAt db.Time `json:"created_at"`
	Data      db.JSON `json:"data"`
}

// Add puts an event in the feed if tx commits.
func Add(tx db.Tx, eventType string, clientID int64, data db.JSON) error {
	return tx.Exec(`INSERT INTO events (type, client_id, created_at, data) VALUES ($1, $2, $3, $4)`,
		eventType, clientID, tx.Now(), data)
}

// Feed reads events.
type Feed struct {
	db      db.DB
	waiting chan struct{}
}

// NewFeed reads the events of d.
func NewFeed(d db.DB) *Feed { return &Feed{d, make(chan struct{}, maxWaiting)} }

// Read returns the events after cursor, oldest first. If there are none it waits
// for one, until wait is over or ctx ends.
func (f *Feed) Read(ctx context.Context, cursor string, limit int, wait time.Duration) (page.Page[Event], error) {
	p := page.Page[Event]{Next: &cursor}
	after, err := f.locate(cursor)
	if err != nil {
		return p, err
	}
	newest, err := f.newest(ctx, after, wait)
	if err != nil || newest <= after {
		return p, err
	}
	// An event with a lower id may yet commit, and the cursor must not pass it.
	if err := f.db.AwaitWriters("events"); err != nil {
		return p, err
	}
	var (
		id int64
		e  Event
	)
	rows := f.db.Query(`
		SELECT e.id, e.type, c.name, e.created_at, e.data
		FROM events e JOIN clients c ON c.id = e.client_id
		WHERE e.id > $1 AND e.id <= $2 ORDER BY e.id LIMIT $3`, after, newest, limit)
	err = rows(func() bool {
		cursor = formatCursor(id, e.CreatedAt)
		e.Cursor = cursor
		p.Add(e, len(e.Data))
		return !p.Full(limit)
	}, &id, &e.Type, &e.Client, &e.CreatedAt, &e.Data)
	return p, err
}

// newest returns the highest event id, waiting for one above after.
func (f *Feed) newest(ctx context.Context, after int64, wait time.Duration) (id int64, err error) {
	if wait > 0 {
		select {
		case f.waiting <- struct{}{}:
			defer func() { <-f.waiting }()
		default:
			return 0, problem.New(problem.Unavailable, "%d readers are waiting already; try again", maxWaiting)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for {
		if err := f.db.Query(`SELECT coalesce(max(id), 0) FROM events`).Scan(&id); err != nil || id > after {
			return id, err
		}
		select {
		case <-ctx.Done():
			return id, nil
		case <-time.After(pollInterval):
		}
	}
}

// Waiting counts the readers that wait for an event.
func (f *Feed) Waiting() int { return len(f.waiting) }
