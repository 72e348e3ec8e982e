package delivery

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/go-json-experiment/json"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/delivery/webhook"
	"orderd/internal/events"
)

// Each has its own connections, and a window of the backlog in memory.
const maxDestinations = 64

// Lock keeps retention and a command that changes what is owed apart.
const Lock = "destinations"

// Add makes a destination and returns its signing secret.
func Add(d db.DB, name string, s Settings) (secret string, _ error) {
	if err := cmp.Or(auth.CheckName(name), webhook.CheckURL(s.URL)); err != nil {
		return "", err
	}
	s.From, s.NewSecret = cmp.Or(s.From, "start"), true
	return change(d, name, s, func(tx db.Tx) error {
		if err := tx.Lock(Lock); err != nil {
			return err
		}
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
		deleted, err := events.NewestDeleted(tx, events.Everyone)
		epoch := rand.Int64N(1 << 62) // so no save for a removed destination of this name fits
		return cmp.Or(err,
			tx.Exec(`INSERT INTO destinations (name, target, revision, position, epoch, sender, challenge, last_error, warning)
				VALUES ($1, '{}', 0, 0, $2, '', '', '', '')`, name, epoch),
			giveUp(tx, name, 0, deleted), // which it can never get
		)
	})
}

// Set changes a destination, and has its sender try again at once. It returns the
// new secret, if one was asked for.
func Set(d db.DB, name string, s Settings) (secret string, _ error) {
	return change(d, name, s, func(tx db.Tx) error { return revise(tx, name) })
}

// change applies s to the row that prepare has made or locked.
func change(d db.DB, name string, s Settings, prepare func(db.Tx) error) (secret string, err error) {
	var position int64
	if s.From != "" {
		if position, err = events.Resolve(d, s.From); err != nil {
			return "", fmt.Errorf("--from: %w", err)
		}
	}
	var t webhook.Target
	err = d.Write(func(tx db.Tx) error {
		var text, warning string
		err := cmp.Or(prepare(tx), tx.QueryRow(`SELECT target, warning FROM destinations WHERE name = $1`, name).Scan(&text, &warning))
		t = webhook.ParseTarget(text)
		if err := cmp.Or(err, s.apply(&t, tx.Now().Steady)); err != nil {
			return err
		}
		if s.URL != "" || s.Expect != nil {
			warning = ""
		}
		stored, err := json.Marshal(t)
		if err == nil && s.From != "" {
			err = move(tx, name, position)
		}
		return cmp.Or(err, tx.Exec(`UPDATE destinations SET target = $2, warning = $3 WHERE name = $1`, name, string(stored), warning))
	})
	if err == nil && s.NewSecret {
		secret = t.Secret
	}
	return secret, err
}

// revise tells the sender that a command has come, and keeps its saves out until tx ends.
func revise(tx db.Tx, name string) error {
	if err := auth.CheckName(name); err != nil {
		return err
	}
	if err := tx.Lock(Lock); err != nil {
		return err
	}
	unknown := fmt.Errorf("there is no destination %s; orderd destination list shows the names", name)
	found, err := tx.ExecChanged(`UPDATE destinations SET revision = revision + 1 WHERE name = $1`, name)
	if err != nil {
		return err
	}
	if !found {
		return unknown
	}
	return nil
}

// move makes the events after position, and no others, the ones to send.
func move(tx db.Tx, name string, position int64) error {
	var was int64
	deleted, err := events.NewestDeleted(tx, events.Everyone)
	if err := cmp.Or(err, tx.QueryRow(`SELECT position FROM destinations WHERE name = $1`, name).Scan(&was)); err != nil {
		return err
	}
	lost := max(position, deleted) // what was given up after this can still be sent, and will be
	return cmp.Or(
		tx.Exec(`INSERT INTO given_up (destination, first_id, last_id) SELECT destination, first_id, CAST($2 AS bigint)
			FROM given_up WHERE destination = $1 AND first_id <= $2 AND last_id > $2 ON CONFLICT DO NOTHING`, name, lost),
		tx.Exec(`DELETE FROM given_up WHERE destination = $1 AND last_id > $2`, name, lost),
		tx.Exec(`INSERT INTO given_up (destination, first_id, last_id)
			SELECT destination, event_id, event_id FROM undelivered WHERE destination = $1 AND event_id <= $2 ON CONFLICT DO NOTHING`, name, position),
		giveUp(tx, name, was+1, position),
		tx.Exec(`DELETE FROM undelivered WHERE destination = $1`, name),
		tx.Exec(`UPDATE destinations SET position = $2, epoch = epoch + 1, last_error = '' WHERE name = $1`, name, position),
	)
}

// giveUp tells retention of events that a destination will not get.
func giveUp(tx db.Tx, name string, first, last int64) error {
	if first > last || last == 0 {
		return nil
	}
	return tx.Exec(`INSERT INTO given_up (destination, first_id, last_id) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, name, first, last)
}

// Skip gives up on an event that has failed, so that its object's later events go on.
func Skip(d db.DB, name, eventID string) error {
	return d.Write(func(tx db.Tx) error {
		if err := revise(tx, name); err != nil {
			return err
		}
		all, err := readUndelivered(tx, name)
		i := slices.IndexFunc(all, func(u undelivered) bool { return u.id == eventID && u.reason != "" })
		if i < 0 {
			return cmp.Or(err, errors.New(name+" has no held event with that id; orderd destination list shows them"))
		}
		return cmp.Or(
			tx.Exec(`DELETE FROM undelivered WHERE event_id = $1 AND destination = $2`, all[i].seq, name),
			giveUp(tx, name, all[i].seq, all[i].seq),
		)
	})
}

// Remove deletes a destination, and forgets what it was owed.
func Remove(d db.DB, name string) error {
	return d.Write(func(tx db.Tx) error {
		if err := revise(tx, name); err != nil {
			return err
		}
		return cmp.Or(
			tx.Exec(`DELETE FROM undelivered WHERE destination = $1`, name),
			tx.Exec(`DELETE FROM given_up WHERE destination = $1`, name),
			tx.Exec(`DELETE FROM destinations WHERE name = $1`, name),
		)
	})
}
