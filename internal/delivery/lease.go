package delivery

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/delivery/webhook"
)

const (
	// A rival asks this often whether the sender lives, and waits this long for the answer.
	challengeWait = 4 * time.Second
	// A sender starts requests for this long after it last saw no rival. It is
	// less, so two never send at once.
	trustFor = 3 * time.Second
)

// lease is one server's view of who sends to a destination.
//
// The destination's row names its sender. A heartbeat would wear a box's flash
// for nothing, so a sender writes only when asked: a rival puts a challenge in the
// row, the sender clears it, and if it stays there the rival takes over. Each
// times this by its own clock, so no two clocks need agree.
type lease struct {
	db         db.DB
	log        zerolog.Logger
	name, self string

	heldAt    time.Time // when this server was last seen to be the sender
	challenge string    // the latest that this server, as a rival, knows of
	since     time.Time // when it learned of it
}

// stored is a destination's row.
type stored struct {
	plan
	sender, challenge string
}

// look returns the destination's plan, and whether this server is to send by it.
func (l *lease) look() (_ plan, held bool, _ error) {
	at := time.Now()
	row, err := l.read()
	if err == nil && !row.Paused {
		held, err = l.hold(row, at)
	}
	if held && row.sender != l.self {
		l.log.Info().Str("url", webhook.ShowURL(row.URL)).Msg("sending to destination")
	}
	return row.plan, held, err
}

func (l *lease) read() (row stored, _ error) {
	var text string
	var now int64
	err := l.db.QueryRow(`SELECT revision, target, sender, challenge, now_ms() FROM destinations WHERE name = $1`,
		l.name).Scan(&row.revision, &text, &row.sender, &row.challenge, &now)
	if row.Target = webhook.ParseTarget(text); now >= row.OldSecretUntil {
		row.OldSecret = ""
	}
	return row, err
}

// hold returns whether this server is the sender, given the row as it was read
// no earlier than at. It makes whatever move is due.
func (l *lease) hold(row stored, at time.Time) (held bool, err error) {
	switch waited := at.Sub(l.since) >= challengeWait; {
	case row.sender == l.self && row.challenge == "":
		held, l.heldAt = true, at
	case row.sender == l.self, row.sender == "",
		l.since.IsZero() && ended(row.sender), // a restart need not wait for its former self
		row.challenge != "" && row.challenge == l.challenge && waited:
		if held, err = l.swap(row, l.self, ""); held {
			l.heldAt, l.since = at, at
		}
	case row.challenge != "" && row.challenge != l.challenge:
		l.challenge, l.since = row.challenge, time.Now()
	case row.challenge == "" && waited:
		l.challenge = rand.Text()
		_, err = l.swap(row, row.sender, l.challenge)
		l.since = time.Now()
	}
	return held, err
}

// swap sets the row's sender and challenge, unless another has been quicker.
func (l *lease) swap(row stored, sender, challenge string) (done bool, _ error) {
	overtaken := errors.New("overtaken")
	err := l.db.Write(func(tx db.Tx) error {
		changed, err := tx.ExecChanged(`UPDATE destinations SET sender = $1, challenge = $2
			WHERE name = $3 AND sender = $4 AND challenge = $5`, sender, challenge, l.name, row.sender, row.challenge)
		if err != nil {
			return err
		}
		if !changed {
			return overtaken
		}
		return nil
	})
	if errors.Is(err, overtaken) {
		return false, nil
	}
	return err == nil, err
}

// release lets a rival take over without a wait.
func (l *lease) release() error {
	if l.heldAt.IsZero() {
		return nil
	}
	return l.db.Write(func(tx db.Tx) error {
		return tx.Exec(`UPDATE destinations SET sender = '', challenge = '' WHERE name = $1 AND sender = $2`, l.name, l.self)
	})
}

// trusted says whether a request may start now. It stops a process that was frozen
// from sending before it has learned who took over. The wall clock is asked too,
// since the monotonic one stands still while a machine is suspended.
func (l *lease) trusted(now time.Time) bool {
	return now.Sub(l.heldAt) < trustFor && now.Round(0).Sub(l.heldAt) < trustFor
}

// newIdentity names this run of this process on this host.
func newIdentity() string {
	host, _ := os.Hostname()
	return fmt.Sprintf("%s %d %+q", rand.Text(), os.Getpid(), host)
}

// ended says whether the sender was a process on this host that is gone. Two
// containers with one host name can fool it, so a server goes by it only at its
// first look. At worst, a few events are then sent twice.
func ended(sender string) bool {
	var pid int
	var host string
	_, err := fmt.Sscanf(sender, "%s %d %q", new(string), &pid, &host)
	if ours, _ := os.Hostname(); err != nil || host != ours {
		return false
	}
	process, err := os.FindProcess(pid)
	if err != nil {
		return true
	}
	defer process.Release() //nolint:errcheck // nothing depends on it
	// A container has the same id at each start.
	return pid == os.Getpid() || errors.Is(process.Signal(syscall.Signal(0)), os.ErrProcessDone)
}
