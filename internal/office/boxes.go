package office

import (
	"errors"
	"strings"
	"time"
	"unicode"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/observe"
)

// RequireNotJoined keeps a box from becoming an office.
func RequireNotJoined(r db.Reader) error {
	l, err := readLink(r)
	if err != nil {
		return err
	}
	if l != nil {
		return errors.New("this orderd is a box, so it cannot be an office; run this at the office, or run orderd office leave first")
	}
	return nil
}

// IsBoxOrOffice says whether objects here can have the members that only shared ones have.
func IsBoxOrOffice(r db.Reader) (bool, error) {
	var signs int64
	err := r.QueryRow(`
		SELECT (SELECT count(*) FROM office_link)
			+ (SELECT count(*) FROM (SELECT 1 FROM shared_objects LIMIT 1) AS one)
			+ (SELECT count(*) FROM tokens JOIN clients ON clients.id = client_id WHERE role = $1)`, auth.Box).Scan(&signs)
	return signs > 0, err
}

const unknownRoom = -1 // in boxes.disk_room

// noteReport records that a box has been heard, and what it says of itself.
func noteReport(d db.DB, boxID int64, r report) error {
	room := int64(unknownRoom)
	if r.DiskRoom != nil {
		room = max(*r.DiskRoom, 0)
	}
	clock := min(max(r.Clock, earliestTime), latestTime)
	return d.Write(func(tx db.Tx) error {
		now := tx.Now()
		return tx.Exec(`
			INSERT INTO boxes (box_id, seen_at, version, waiting, disk_room, clock_skew) VALUES ($1, $2, $3, $4, $5, $6)
			ON CONFLICT (box_id) DO UPDATE SET seen_at = excluded.seen_at, version = excluded.version,
				waiting = excluded.waiting, disk_room = excluded.disk_room, clock_skew = excluded.clock_skew`,
			boxID, now.Steady, printable(r.Version, 100), max(r.Waiting, 0), room, clock-int64(now.Wall))
	})
}

// printable makes one short line of the other end's text.
func printable(text string, maxRunes int) string {
	var line strings.Builder
	for _, r := range text {
		if maxRunes == 0 {
			break
		}
		maxRunes--
		if !unicode.IsPrint(r) {
			r = ' '
		}
		line.WriteRune(r)
	}
	return line.String()
}

// BoxInfo is what the office knows of a box. All but Name is nil until the box is heard.
type BoxInfo struct {
	Name       string   `json:"name"`
	LastSeenAt *db.Time `json:"last_seen_at"`
	Version    *string  `json:"version"`
	Waiting    *int64   `json:"waiting"`
	DiskRoom   *int64   `json:"disk_room_bytes"`
	ClockSkew  *int64   `json:"clock_skew_ms"` // positive if the box is ahead

	silence time.Duration
}

// Boxes lists the boxes that have a token, by name.
func (o *Office) Boxes() ([]BoxInfo, error) {
	rows := o.db.Query(`
		SELECT name, now_ms(), coalesce(box_id, 0), coalesce(seen_at, 0), coalesce(version, ''),
			coalesce(waiting, 0), coalesce(disk_room, 0), coalesce(clock_skew, 0)
		FROM clients LEFT JOIN boxes ON box_id = id
		WHERE role = $1 AND id IN (SELECT client_id FROM tokens) ORDER BY name`, auth.Box)
	var all []BoxInfo
	for row := range rows {
		var name, version string
		var now, seenAt db.Time
		var heardID, waiting, room, skew int64
		if err := row.Scan(&name, &now, &heardID, &seenAt, &version, &waiting, &room, &skew); err != nil {
			return nil, err
		}
		box := BoxInfo{Name: name}
		if heardID != 0 {
			box.LastSeenAt = &seenAt
			box.Version = &version
			box.Waiting = &waiting
			box.ClockSkew = &skew
			box.silence = time.Duration(max(now-seenAt, 0)) * time.Millisecond
		}
		if heardID != 0 && room != unknownRoom {
			box.DiskRoom = &room
		}
		all = append(all, box)
	}
	for _, box := range all {
		if box.LastSeenAt != nil {
			*box.LastSeenAt = o.db.Wall(*box.LastSeenAt) // not in the loop above, since this may query
		}
	}
	return all, nil
}

// Measure adds the figures of each box that has been heard. While the database cannot
// be read it adds none, rather than zeros that look like health.
func (o *Office) Measure(scrape *observe.Scrape) {
	all, err := o.Boxes()
	if err != nil {
		return
	}
	for _, box := range all {
		if box.LastSeenAt == nil {
			continue
		}
		scrape.Gauge("orderd_box_last_seen_seconds", "How long ago the box was last heard.", box.silence.Seconds(), "box", box.Name)
		scrape.Gauge("orderd_box_waiting", "Changes that the box had yet to send when it was last heard.", float64(*box.Waiting), "box", box.Name)
	}
}
