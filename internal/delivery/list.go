package delivery

import (
	"time"

	"orderd/internal/db"
	"orderd/internal/delivery/webhook"
)

// countedEvents is how many events of a backlog are counted one by one. The rest are
// estimated from their ids.
const countedEvents = 1000

// Status is how a destination stands, as of its sender's last save. It holds no secret.
type Status struct {
	Name            string   `json:"name"`
	URL             string   `json:"url"`
	Paused          bool     `json:"paused"`
	Waiting         int64    `json:"waiting"` // with the held events, and those behind them
	OldestWaitingAt *db.Time `json:"oldest_waiting_at"`
	Held            []Held   `json:"held"`
	LastError       *string  `json:"last_error"` // nil once no event is failing
	Warning         *string  `json:"warning"`

	OldestAge time.Duration `json:"-"` // right even if the system clock was set meanwhile

	heldCount int64
}

// Held is an event that fails while others get through.
type Held struct {
	ID    string `json:"id"`
	Error string `json:"error"`
}

// Listing is the body of GET /admin/destinations.
type Listing struct {
	Data []Status `json:"data"`
}

// List returns every destination, by name. Its cost does not grow with the backlog.
func List(r db.Reader) (Listing, error) {
	all, err := summarize(r)
	if err != nil {
		return Listing{}, err
	}
	for i, status := range all {
		if status.heldCount == 0 {
			continue
		}
		all[i].Held, err = readHeld(r, status.Name)
		if err != nil {
			return Listing{}, err
		}
	}
	return Listing{Data: all}, nil
}

func readHeld(r db.Reader, name string) ([]Held, error) {
	rows, err := readUndelivered(r, name)
	if err != nil {
		return nil, err
	}
	var held []Held
	for _, row := range rows {
		if row.held {
			held = append(held, Held{ID: row.eventID, Error: row.reason})
		}
	}
	return held, nil
}

// summaryQuery is one statement, so that a save cannot come between the parts of a sum.
const summaryQuery = `
	SELECT d.name, d.target, d.last_error, d.warning,
		(SELECT count(*) FROM undelivered WHERE destination = d.name)
			+ (SELECT count(*) + coalesce((SELECT max(id) FROM events) - max(id), 0)
				FROM (SELECT id FROM events WHERE id > d.position ORDER BY id LIMIT $1) AS counted) AS waiting,
		(SELECT count(*) FROM undelivered WHERE destination = d.name AND held = 1) AS held,
		coalesce(oldest.created_at, 0) AS oldest_at,
		coalesce(now_ms() - oldest.created_at - oldest.clock_offset, 0) AS oldest_age
	FROM destinations d LEFT JOIN events oldest ON oldest.id = coalesce(
		(SELECT min(event_id) FROM undelivered WHERE destination = d.name),
		(SELECT min(id) FROM events WHERE id > d.position))
	ORDER BY d.name`

// summarize returns each destination's status, with only a count of its held events.
func summarize(r db.Reader) ([]Status, error) {
	var all []Status
	for row := range r.Query(summaryQuery, countedEvents) {
		status, err := scanStatus(row)
		if err != nil {
			return nil, err
		}
		all = append(all, status)
	}
	return all, nil
}

func scanStatus(row db.Row) (Status, error) {
	var (
		s                          Status
		stored, lastError, warning string
		oldestAt                   db.Time
		oldestAgeMS                int64
	)
	err := row.Scan(&s.Name, &stored, &lastError, &warning, &s.Waiting, &s.heldCount, &oldestAt, &oldestAgeMS)
	if err != nil {
		return Status{}, err
	}
	target := webhook.ParseTarget(stored)
	s.URL = webhook.ShowURL(target.URL)
	s.Paused = target.Paused
	s.LastError = nilIfEmpty(lastError)
	s.Warning = nilIfEmpty(warning)
	if s.Waiting > 0 {
		s.OldestWaitingAt = &oldestAt
		s.OldestAge = time.Duration(max(oldestAgeMS, 0)) * time.Millisecond
	}
	return s, nil
}

func nilIfEmpty(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}
