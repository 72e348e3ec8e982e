package delivery

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"orderd/internal/db"
)

// lease is one server's view of who sends to a destination.
//
// The destination's row names its sender. A heartbeat would wear a box's flash
// for nothing, so a sender writes only when asked: a rival puts a challenge in the
// row, the sender clears it, and if it stays there the rival takes over. Each
// times this by its own clock, so no two clocks need agree.
type lease struct {
	db   db.DB
	pace pace
	self string

	confirmed atomic.Pointer[time.Time] // when no rival was about to take over

	looked    bool
	challenge string    // the latest that this server, as a rival, knows of
	since     time.Time // when it learned of it
}

// hold returns whether this server is the sender, given the row as it was read
// no earlier than at. It makes whatever move is due.
func (l *lease) hold(row destination, at time.Time) (held bool, err error) {
	switch waited := at.Sub(l.since) >= l.pace.challenge; {
	case row.sender == l.self && row.challenge == "":
		held = true
	case row.sender == l.self, row.sender == "",
		!l.looked && ended(row.sender), // a restart need not wait for its former self
		row.challenge != "" && row.challenge == l.challenge && waited:
		held, err = l.swap(row, l.self, "")
	case row.challenge != "" && row.challenge != l.challenge:
		l.challenge, l.since = row.challenge, time.Now()
	case row.challenge == "" && waited:
		challenge := rand.Text()
		_, err = l.swap(row, row.sender, challenge)
		l.challenge, l.since = challenge, time.Now()
	}
	if held {
		l.confirmed.Store(&at)
	}
	l.looked = l.looked || err == nil
	return held, err
}

// swap sets the row's sender and challenge, unless another has been quicker.
func (l *lease) swap(row destination, sender, challenge string) (done bool, _ error) {
	err := l.db.Write(func(tx db.Tx) error {
		changed, err := tx.Change(`UPDATE destinations SET sender = $1, challenge = $2
			WHERE id = $3 AND sender = $4 AND challenge = $5`, sender, challenge, row.id, row.sender, row.challenge)
		done = changed == 1
		return err
	})
	return done && err == nil, err
}

// valid says whether a request may start now. It stops a process that was frozen
// from sending before it has learned who took over. The wall clock is asked too,
// since the monotonic one stands still while a machine is suspended.
func (l *lease) valid(now time.Time) bool {
	at := l.confirmed.Load()
	return at != nil && now.Sub(*at) < l.pace.trust && now.Round(0).Sub(*at) < l.pace.trust
}

// release lets a rival take over without a wait.
func (l *lease) release(id int64) error {
	return l.db.Write(func(tx db.Tx) error {
		return tx.Exec(`UPDATE destinations SET sender = '', challenge = '' WHERE id = $1 AND sender = $2`, id, l.self)
	})
}

// newIdentity names this run of this process on this host.
func newIdentity() string { return fmt.Sprint(rand.Text(), " ", os.Getpid(), " ", hostname()) }

func hostname() string {
	name, _ := os.Hostname()
	return strconv.QuoteToASCII(name)
}

// ended says whether the sender was a process on this host that is gone. Two
// containers with one host name can fool it, so a server goes by it only at its
// first look. At worst, a few events are then sent twice.
func ended(sender string) bool {
	parts := strings.SplitN(sender, " ", 3)
	if len(parts) != 3 || parts[2] != hostname() {
		return false
	}
	pid, err := strconv.Atoi(parts[1])
	if err != nil || pid == os.Getpid() { // a container has the same id at each start
		return err == nil
	}
	process, err := os.FindProcess(pid)
	if err != nil {
		return true
	}
	defer process.Release() //nolint:errcheck // nothing depends on it
	return errors.Is(process.Signal(syscall.Signal(0)), os.ErrProcessDone)
}
