package delivery

import (
	"context"
	"errors"
	"time"

	"orderd/internal/db"
)

// How long requests under way may take to finish when their sender is to stop.
// One that is cut off is sent again.
const (
	graceAtChange = time.Second // a command takes effect within two
	graceAtExit   = 3 * time.Second
)

// destination is what a keeper reads of a destination's row.
type destination struct {
	plan
	sender, challenge string // see lease
}

// plan is what a sender works by. When it changes, a new sender starts.
type plan struct {
	target
	id       int64
	revision int64 // counts the operator's commands
}

// keeper runs a sender for one destination whenever this server has its lease.
type keeper struct {
	*Service
	name   string
	lease  lease
	report report
	sender *sender // nil while another server sends
}

func newKeeper(s *Service, name string) *keeper {
	return &keeper{
		Service: s, name: name,
		lease:  lease{db: s.db, pace: s.pace, self: s.self},
		report: report{log: s.log.With().Str("destination", name).Logger()},
	}
}

// run returns when ctx ends or the destination is removed.
func (k *keeper) run(ctx context.Context) {
	trouble := trouble{log: k.report.log, what: "cannot start or go on sending"}
	for {
		err := k.step()
		if errors.Is(err, db.ErrNoRows) {
			k.stop(0)
			return
		}
		if trouble.note(err); !sleep(ctx, k.pace.watch) {
			break
		}
	}
	if k.sender != nil {
		id := k.sender.plan.id
		k.stop(graceAtExit)
		_ = k.lease.release(id) // if not, a rival's challenge does it
	}
}

func (k *keeper) step() error {
	at := time.Now()
	var row destination
	err := k.db.QueryRow(`
		SELECT id, revision, sender, challenge, url, headers, secret,
			CASE WHEN old_secret_until > now_ms() THEN old_secret ELSE '' END
		FROM destinations WHERE name = $1`, k.name).Scan(
		&row.id, &row.revision, &row.sender, &row.challenge, &row.url, &row.headers, &row.secret, &row.oldSecret)
	if err != nil {
		return err
	}
	switch {
	case k.sender == nil:
	case row.sender != k.self || k.sender.ended():
		k.stop(0)
	case row.plan != k.sender.plan:
		k.stop(graceAtChange)
	}
	if held, err := k.lease.hold(row, at); !held || k.sender != nil {
		return err
	}
	if k.sender, err = startSender(k, row.plan); err == nil && row.sender != k.self {
		k.report.log.Info().Str("url", showURL(row.url)).Msg("sending to destination")
	}
	return err
}

func (k *keeper) stop(grace time.Duration) {
	if k.sender != nil {
		k.sender.stop(grace)
		k.sender = nil
	}
}
