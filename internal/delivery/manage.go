package delivery

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/tokens"
)

const (
	// Each has its own connections, and a window of the backlog in memory.
	maxDestinations = 64

	oldSecretSigns = 24 * time.Hour

	// lockName keeps retention out while a command changes what is owed.
	lockName = "destinations"
)

// Settings are what an operator gives. For Set, an empty one stays as it is.
type Settings struct {
	URL       string
	Headers   []string // "Name: value" replaces the header of that name; "Name:" removes it
	From      string   // "start", "now" or a cursor
	NewSecret bool
}

// Add makes a destination and returns its signing secret.
func Add(d db.DB, name string, s Settings) (secret string, _ error) {
	headers, err := mergeHeaders("", s.Headers)
	if err := cmp.Or(tokens.CheckName(name), CheckURL(s.URL), err); err != nil {
		return "", err
	}
	position, err := events.Resolve(d, cmp.Or(s.From, "start"))
	if err != nil {
		return "", fmt.Errorf("--from: %w", err)
	}
	var id int64
	secret = newSecret()
	err = d.Write(func(tx db.Tx) error {
		tx.Lock(lockName)
		var all, named int64
		err := tx.QueryRow(`SELECT count(*), count(CASE WHEN name = $1 THEN 1 END) FROM destinations`, name).Scan(&all, &named)
		switch {
		case err != nil:
			return err
		case named > 0:
			return fmt.Errorf("there is a destination %s already; change it with orderd destination set", name)
		case all >= maxDestinations:
			return fmt.Errorf("there are %d destinations, which is the limit", all)
		}
		owedAfter, err := firstOwed(tx, position)
		if err != nil {
			return err
		}
		err = tx.QueryRow(`
			INSERT INTO destinations (name, url, headers, secret, old_secret, old_secret_until, position,
				owed_after, owed_above, counted_to, counted, revision, epoch, sender, challenge, last_error)
			VALUES ($1, $2, $3, $4, '', 0, $5, 0, '', $5, 0, 0, 0, '', '', '') RETURNING id`,
			name, s.URL, headers, secret, position).Scan(&id)
		if err != nil {
			return err
		}
		return setOwed(tx, id, owedAfter, position)
	})
	if err != nil {
		return "", err
	}
	countBacklog(d, id)
	return secret, nil
}

// countBacklog makes the next list quick. If it fails, a sender does it instead.
func countBacklog(d db.DB, id int64) {
	const steps = 1000 // ten million events
	_ = tally(d, id, steps)
}

// Set changes a destination, and has its sender try again at once. It returns the
// new secret, if one was asked for.
func Set(d db.DB, name string, s Settings) (secret string, err error) {
	if s.URL != "" {
		if err := CheckURL(s.URL); err != nil {
			return "", err
		}
	}
	var id, position int64
	if s.From != "" {
		if position, err = events.Resolve(d, s.From); err != nil {
			return "", fmt.Errorf("--from: %w", err)
		}
	}
	err = d.Write(func(tx db.Tx) (err error) {
		if id, err = revise(tx, name); err != nil {
			return err
		}
		var url, headers string
		if err := tx.QueryRow(`SELECT url, headers FROM destinations WHERE id = $1`, id).Scan(&url, &headers); err != nil {
			return err
		}
		if headers, err = mergeHeaders(headers, s.Headers); err != nil {
			return err
		}
		err = tx.Exec(`UPDATE destinations SET url = $2, headers = $3 WHERE id = $1`, id, cmp.Or(s.URL, url), headers)
		if err == nil && s.NewSecret {
			secret = newSecret()
			err = tx.Exec(`UPDATE destinations SET old_secret = secret, old_secret_until = $2, secret = $3 WHERE id = $1`,
				id, tx.Now().Steady.Add(oldSecretSigns), secret)
		}
		if err == nil && s.From != "" {
			err = move(tx, id, position)
		}
		return err
	})
	if err != nil {
		return "", err
	}
	countBacklog(d, id)
	return secret, nil
}

// revise tells the sender that a command has come, and keeps its saves out until
// tx ends. It returns the destination's id.
func revise(tx db.Tx, name string) (id int64, _ error) {
	if err := tokens.CheckName(name); err != nil {
		return 0, err
	}
	tx.Lock(lockName)
	err := tx.QueryRow(`UPDATE destinations SET revision = revision + 1 WHERE name = $1 RETURNING id`, name).Scan(&id)
	if errors.Is(err, db.ErrNoRows) {
		err = fmt.Errorf("there is no destination %s; orderd destination list shows the names", name)
	}
	return id, err
}

// move makes the events after position, and no others, the ones to send.
func move(tx db.Tx, id, position int64) error {
	var was, owedAfter int64
	if err := tx.QueryRow(`SELECT position, owed_after FROM destinations WHERE id = $1`, id).Scan(&was, &owedAfter); err != nil {
		return err
	}
	first, err := firstOwed(tx, position)
	if err != nil {
		return err
	}
	if position > was {
		owedAfter = max(owedAfter, position)
	} else {
		owedAfter = min(owedAfter, first)
	}
	return cmp.Or(
		tx.Exec(`UPDATE undelivered SET skipped = 1 WHERE destination_id = $1 AND event_id <= $2`, id, position),
		// A skipped event that retention has deleted will never be sent, so its row stays.
		tx.Exec(`DELETE FROM undelivered WHERE destination_id = $1 AND event_id > $2
			AND EXISTS (SELECT 1 FROM events WHERE id = undelivered.event_id AND type <> '')`, id, position),
		tx.Exec(`UPDATE destinations SET position = $2, counted_to = $2, counted = 0, epoch = epoch + 1, last_error = ''
			WHERE id = $1`, id, position),
		setOwed(tx, id, owedAfter, position),
	)
}

// firstOwed gives the id after which a destination that starts at position gets
// every event. Those that retention has deleted it cannot get.
func firstOwed(tx db.Tx, position int64) (int64, error) {
	deleted, err := events.NewestDeleted(tx, events.Everyone)
	return max(position, deleted), err
}

// setOwed tells retention which objects may have events that were never sent.
func setOwed(tx db.Tx, id, after, position int64) error {
	above, err := events.HighestObject(tx, position)
	if err != nil {
		return err
	}
	return tx.Exec(`UPDATE destinations SET owed_after = $2, owed_above = $3 WHERE id = $1 AND owed_after <> $2`, id, after, above)
}

// Skip gives up on an event that has failed, so that its object's later events
// go on. The row stays, to tell retention that the object was not handed on whole.
func Skip(d db.DB, name, eventID string) error {
	return d.Write(func(tx db.Tx) error {
		id, err := revise(tx, name)
		if err != nil {
			return err
		}
		notHeld := fmt.Errorf("%s has no held event with that id; orderd destination list shows them", name)
		if !plain(eventID) {
			return notHeld
		}
		return tx.MustChange(notHeld, `UPDATE undelivered SET skipped = 1
			WHERE destination_id = $1 AND webhook_id = $2 AND skipped = 0 AND error <> ''`, id, eventID)
	})
}

// Remove deletes a destination, and forgets what it was owed.
func Remove(d db.DB, name string) error {
	return d.Write(func(tx db.Tx) error {
		id, err := revise(tx, name)
		if err != nil {
			return err
		}
		return cmp.Or(
			tx.Exec(`DELETE FROM undelivered WHERE destination_id = $1`, id),
			tx.Exec(`DELETE FROM destinations WHERE id = $1`, id),
		)
	})
}
