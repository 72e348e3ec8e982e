package delivery

import (
	"time"

	"orderd/internal/db"
	"orderd/internal/delivery/webhook"
)

// countedEvents of a backlog are counted one by one, and the rest by their ids.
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
	for i := 0; i < len(all) && err == nil; i++ {
		var rows []undelivered
		if all[i].heldCount > 0 {
			rows, err = readUndelivered(r, all[i].Name)
		}
		for _, u := range rows {
			if u.held == 1 {
				all[i].Held = append(all[i].Held, Held{u.id, u.reason})
			}
		}
	}
	return Listing{all}, err
}

// summarize leaves out the held events. It is one statement, so that a save
// cannot come between the parts of a sum.
func summarize(r db.Reader) (all []Status, _ error) {
	for row := range r.Query(`
		SELECT d.name, d.target, d.last_error, d.warning,
			(SELECT count(*) FROM undelivered WHERE destination = d.name)
				+ (SELECT count(*) + coalesce((SELECT max(id) FROM events) - max(id), 0)
					FROM (SELECT id FROM events WHERE id > d.position ORDER BY id LIMIT $1) AS counted),
			(SELECT count(*) FROM undelivered WHERE destination = d.name AND held = 1),
			coalesce(oldest.created_at, 0), coalesce(now_ms() - oldest.created_at - oldest.clock_offset, 0)
		FROM destinations d LEFT JOIN events oldest ON oldest.id = coalesce(
			(SELECT min(event_id) FROM undelivered WHERE destination = d.name),
			(SELECT min(id) FROM events WHERE id > d.position))
		ORDER BY d.name`, countedEvents) {
		var (
			d                        Status
			text, lastError, warning string
			oldest                   db.Time
			ageMS                    int64
		)
		if err := row.Scan(&d.Name, &text, &lastError, &warning, &d.Waiting, &d.heldCount, &oldest, &ageMS); err != nil {
			return nil, err
		}
		t := webhook.ParseTarget(text)
		d.URL, d.Paused, d.LastError, d.Warning = webhook.ShowURL(t.URL), t.Paused, orNull(lastError), orNull(warning)
		if d.Waiting > 0 {
			d.OldestWaitingAt, d.OldestAge = &oldest, time.Duration(max(ageMS, 0))*time.Millisecond
		}
		all = append(all, d)
	}
	return all, nil
}

func orNull(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}
