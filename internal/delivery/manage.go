package delivery

import (
	"fmt"
	"math/rand/v2"

	"github.com/go-json-experiment/json"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/delivery/webhook"
	"orderd/internal/events"
)

// maxDestinations is a limit because each has its own connections and its own queue.
const maxDestinations = 64

// Lock names the lock that retention and the commands here take, so that no event is
// deleted while a command changes what a destination is owed.
const Lock = "destinations"

// Add makes a destination and returns its signing secret.
func Add(d db.DB, name string, s Settings) (string, error) {
	if err := auth.CheckName(name); err != nil {
		return "", err
	}
	if err := webhook.CheckURL(s.URL); err != nil {
		return "", err
	}
	if s.From == "" {
		s.From = "start"
	}
	s.NewSecret = true
	return configure(d, name, s, insertDestination)
}

// Set changes a destination, and has its sender try again at once. It returns the
// new secret, if one was asked for.
func Set(d db.DB, name string, s Settings) (string, error) {
	return configure(d, name, s, lockDestination)
}

// configure applies s to the row that prepare makes or locks. It returns the new
// secret, if s asks for one.
func configure(d db.DB, name string, s Settings, prepare func(tx db.Tx, name string) error) (string, error) {
	var position int64
	var err error
	if s.From != "" {
		position, err = events.Resolve(d, s.From)
		if err != nil {
			return "", fmt.Errorf("--from: %w", err)
		}
	}
	var target webhook.Target
	err = d.Write(func(tx db.Tx) error {
		if err := prepare(tx, name); err != nil {
			return err
		}
		var err error
		target, err = updateTarget(tx, name, s)
		if err != nil {
			return err
		}
		if s.From == "" {
			return nil
		}
		return moveTo(tx, name, position)
	})
	if err != nil {
		return "", err
	}
	if !s.NewSecret {
		return "", nil
	}
	return target.Secret, nil
}

func insertDestination(tx db.Tx, name string) error {
	if err := tx.Lock(Lock); err != nil {
		return err
	}
	var all, named int64
	err := tx.QueryRow(`SELECT count(*), count(CASE WHEN name = $1 THEN 1 END) FROM destinations`, name).Scan(&all, &named)
	if err != nil {
		return err
	}
	if named > 0 {
		return fmt.Errorf("there is a destination %s already; change it with orderd destination set", name)
	}
	if all >= maxDestinations {
		return fmt.Errorf("there are %d destinations, which is the limit", all)
	}

	// A random epoch keeps out a late save for a removed destination of the same name.
	epoch := rand.Int64N(1 << 62)
	err = tx.Exec(`INSERT INTO destinations (name, target, revision, position, epoch, sender, challenge, last_error, warning)
		VALUES ($1, '{}', 0, 0, $2, '', '', '', '')`, name, epoch)
	if err != nil {
		return err
	}

	// It can never get the events that retention has deleted already.
	deleted, err := events.NewestDeleted(tx, events.Everyone)
	if err != nil {
		return err
	}
	return giveUp(tx, name, 0, deleted)
}

// lockDestination keeps the sender's saves out until tx ends. It also raises the
// revision, by which the sender learns that a command has come.
func lockDestination(tx db.Tx, name string) error {
	if err := auth.CheckName(name); err != nil {
		return err
	}
	if err := tx.Lock(Lock); err != nil {
		return err
	}
	found, err := tx.ExecChanged(`UPDATE destinations SET revision = revision + 1 WHERE name = $1`, name)
	if err != nil {
		return err
	}
	if !found {
		return fmt.Errorf("there is no destination %s; orderd destination list shows the names", name)
	}
	return nil
}

// updateTarget applies s to the stored target, and returns the result.
func updateTarget(tx db.Tx, name string, s Settings) (webhook.Target, error) {
	var stored, warning string
	err := tx.QueryRow(`SELECT target, warning FROM destinations WHERE name = $1`, name).Scan(&stored, &warning)
	if err != nil {
		return webhook.Target{}, err
	}
	target := webhook.ParseTarget(stored)
	if err := s.apply(&target, tx.Now().Steady); err != nil {
		return webhook.Target{}, err
	}
	if s.URL != "" || s.Expect != nil {
		warning = ""
	}
	encoded, err := json.Marshal(target)
	if err != nil {
		return webhook.Target{}, err
	}
	err = tx.Exec(`UPDATE destinations SET target = $2, warning = $3 WHERE name = $1`, name, string(encoded), warning)
	return target, err
}

// moveTo makes the events after position, and no others, the ones to send.
func moveTo(tx db.Tx, name string, position int64) error {
	var oldPosition int64
	if err := tx.QueryRow(`SELECT position FROM destinations WHERE name = $1`, name).Scan(&oldPosition); err != nil {
		return err
	}

	// Events after the new position will be sent after all, unless they are deleted.
	deleted, err := events.NewestDeleted(tx, events.Everyone)
	if err != nil {
		return err
	}
	if err := undoGiveUp(tx, name, max(position, deleted)); err != nil {
		return err
	}

	// Those up to it that were still waiting will never be sent.
	err = tx.Exec(`INSERT INTO given_up (destination, first_id, last_id)
		SELECT destination, event_id, event_id FROM undelivered WHERE destination = $1 AND event_id <= $2
		ON CONFLICT DO NOTHING`, name, position)
	if err != nil {
		return err
	}
	if err := giveUp(tx, name, oldPosition+1, position); err != nil {
		return err
	}

	if err := tx.Exec(`DELETE FROM undelivered WHERE destination = $1`, name); err != nil {
		return err
	}
	return tx.Exec(`UPDATE destinations SET position = $2, epoch = epoch + 1, last_error = '' WHERE name = $1`, name, position)
}

// giveUp tells retention of a range of events that a destination will not get.
func giveUp(tx db.Tx, name string, first, last int64) error {
	if first > last || last == 0 {
		return nil
	}
	return tx.Exec(`INSERT INTO given_up (destination, first_id, last_id) VALUES ($1, $2, $3)
		ON CONFLICT DO NOTHING`, name, first, last)
}

// undoGiveUp takes the events above after out of given_up. Of a range that spans that
// point, the lower part stays.
func undoGiveUp(tx db.Tx, name string, after int64) error {
	err := tx.Exec(`INSERT INTO given_up (destination, first_id, last_id)
		SELECT destination, first_id, CAST($2 AS bigint) FROM given_up
		WHERE destination = $1 AND first_id <= $2 AND last_id > $2
		ON CONFLICT DO NOTHING`, name, after)
	if err != nil {
		return err
	}
	return tx.Exec(`DELETE FROM given_up WHERE destination = $1 AND last_id > $2`, name, after)
}

// Skip gives up on an event that has failed, so that its object's later events go on.
func Skip(d db.DB, name, eventID string) error {
	return d.Write(func(tx db.Tx) error {
		if err := lockDestination(tx, name); err != nil {
			return err
		}
		seq, err := findFailed(tx, name, eventID)
		if err != nil {
			return err
		}
		if err := tx.Exec(`DELETE FROM undelivered WHERE event_id = $1 AND destination = $2`, seq, name); err != nil {
			return err
		}
		return giveUp(tx, name, seq, seq)
	})
}

// findFailed returns the seq of an event that has failed at a destination.
func findFailed(r db.Reader, name, eventID string) (int64, error) {
	rows, err := readUndelivered(r, name)
	if err != nil {
		return 0, err
	}
	for _, row := range rows {
		if row.eventID == eventID && row.reason != "" {
			return row.seq, nil
		}
	}
	return 0, fmt.Errorf("%s has no held event with that id; orderd destination list shows them", name)
}

// Remove deletes a destination, and forgets what it was owed.
func Remove(d db.DB, name string) error {
	return d.Write(func(tx db.Tx) error {
		if err := lockDestination(tx, name); err != nil {
			return err
		}
		if err := tx.Exec(`DELETE FROM undelivered WHERE destination = $1`, name); err != nil {
			return err
		}
		if err := tx.Exec(`DELETE FROM given_up WHERE destination = $1`, name); err != nil {
			return err
		}
		return tx.Exec(`DELETE FROM destinations WHERE name = $1`, name)
	})
}
