package delivery

import (
	"time"

	"orderd/internal/db"
)

// Status is how a destination stands, as of its sender's last save. It holds no secret.
type Status struct {
	Name            string   `json:"name"`
	URL             string   `json:"url"`
	Waiting         int64    `json:"waiting"` // with the held events, and those behind them
	OldestWaitingAt *db.Time `json:"oldest_waiting_at"`
	Held            []Held   `json:"held"`
	LastError       *string  `json:"last_error"` // nil once no event is failing

	OldestAge time.Duration `json:"-"` // right even if the system clock was set meanwhile

	id, heldCount int64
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
	for i, d := range all {
		for row := range r.Query(`SELECT webhook_id, error FROM undelivered
			WHERE destination_id = $1 AND held = 1 AND skipped = 0 ORDER BY event_id`, d.id) {
			var h Held
			if err := row.Scan(&h.ID, &h.Error); err != nil {
				return Listing{}, err
			}
			all[i].Held = append(all[i].Held, h)
		}
	}
	return Listing{all}, nil
}

// summarize leaves out the held events. It is one statement, so that a save
// cannot come between the parts of a sum. The count has an upper bound only to keep
// PostgreSQL on the index.
func summarize(r db.Reader) (all []Status, _ error) {
	for row := range r.Query(`
		SELECT d.id, d.name, d.url, d.last_error,
			d.counted + (SELECT count(*) FROM events
					WHERE id > d.counted_to AND id <= (SELECT max(id) FROM events) AND type <> '')
				+ (SELECT count(*) FROM undelivered WHERE destination_id = d.id AND skipped = 0),
			(SELECT count(*) FROM undelivered WHERE destination_id = d.id AND skipped = 0 AND held = 1),
			coalesce(oldest.created_at, 0), coalesce(now_ms() - oldest.created_at - oldest.clock_offset, 0)
		FROM destinations d LEFT JOIN events oldest ON oldest.id = coalesce(
			(SELECT min(event_id) FROM undelivered WHERE destination_id = d.id AND skipped = 0),
			(SELECT id FROM events WHERE id > d.position AND type <> '' ORDER BY id LIMIT 1))
		ORDER BY d.name`) {
		var (
			d         Status
			lastError string
			oldest    db.Time
			ageMS     int64
		)
		if err := row.Scan(&d.id, &d.Name, &d.URL, &lastError, &d.Waiting, &d.heldCount, &oldest, &ageMS); err != nil {
			return nil, err
		}
		d.URL = showURL(d.URL)
		if d.Waiting > 0 {
			d.OldestWaitingAt, d.OldestAge = &oldest, time.Duration(max(ageMS, 0))*time.Millisecond
		}
		if lastError != "" {
			d.LastError = &lastError
		}
		all = append(all, d)
	}
	return all, nil
}
