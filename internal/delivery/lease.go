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
	// A standby asks this often whether the holder lives, and waits this long for the answer.
	challengeEvery = 2 * time.Second
	challengeWait  = 4 * time.Second

	// A holder starts requests for this long after it last saw itself in the row. That
	// is less than challengeWait, so two servers never send at once.
	leaseTerm = 3 * time.Second
)

// lease is one server's view of who sends to a destination.
//
// The destination's row names the holder. A heartbeat would wear a box's flash for
// nothing, so the holder writes only when asked: a standby puts a challenge in the
// row, the holder clears it, and if it stays there the standby takes over. Each times
// this by its own clock, so no two clocks need agree.
type lease struct {
	db   db.DB
	log  zerolog.Logger
	name string // of the destination
	self string // this server's identity

	// As the holder.
	renewedAt    time.Time
	challengedAt time.Time

	// As a standby.
	challenge    string    // the latest that it knows of
	waitingSince time.Time // when it learned of that, or last took the lease

	// Whether its last turn ended because it could not reach the receiver, and under
	// which revision of the destination.
	yielded         bool
	yieldedRevision int64
}

// leaseRow is a destination's row.
type leaseRow struct {
	config
	holder    string
	challenge string
}

// acquire takes or renews the lease if it can. It returns the destination's config,
// and whether this server is to send by it.
func (l *lease) acquire() (config, bool, error) {
	now := time.Now()
	row, err := l.read()
	if err != nil {
		return config{}, false, err
	}
	if row.Paused {
		return row.config, false, nil
	}
	held, err := l.step(row, now)
	if held && row.holder != l.self {
		l.log.Info().Str("url", webhook.ShowURL(row.URL)).Msg("sending to destination")
	}
	return row.config, held, err
}

func (l *lease) read() (leaseRow, error) {
	var row leaseRow
	var target string
	var now int64
	err := l.db.QueryRow(`SELECT revision, target, sender, challenge, now_ms() FROM destinations WHERE name = $1`,
		l.name).Scan(&row.revision, &target, &row.holder, &row.challenge, &now)
	if err != nil {
		return leaseRow{}, err
	}
	row.Target = webhook.ParseTarget(target)
	if now >= row.OldSecretUntil {
		row.OldSecret = ""
	}
	return row, nil
}

// step makes the protocol's next move, and says whether this server holds the lease.
// The row must have been read no earlier than now.
func (l *lease) step(row leaseRow, now time.Time) (bool, error) {
	if row.holder == l.self {
		if row.challenge == "" {
			l.renewedAt = now
			return true, nil
		}
		l.challengedAt = now
		return l.take(row, now) // which clears the challenge
	}

	// A server that has yielded leaves a free lease to the others. It gets it back
	// only by a challenge, which takes longer.
	if row.holder == "" && !l.yielded {
		return l.take(row, now)
	}
	// A restarted server need not wait for its former self.
	if l.waitingSince.IsZero() && processEnded(row.holder) {
		return l.take(row, now)
	}

	if row.challenge != "" && row.challenge != l.challenge {
		// Another standby has asked. Time its challenge from here.
		l.challenge = row.challenge
		l.waitingSince = time.Now()
		return false, nil
	}
	waited := now.Sub(l.waitingSince)
	if row.challenge != "" {
		if waited < challengeWait {
			return false, nil
		}
		return l.take(row, now) // the holder has not answered
	}
	if waited < challengeEvery {
		return false, nil
	}
	l.challenge = rand.Text()
	_, err := l.compareAndSwap(row, row.holder, l.challenge)
	l.waitingSince = time.Now()
	return false, err
}

// take makes this server the holder, unless the row has changed.
func (l *lease) take(row leaseRow, now time.Time) (bool, error) {
	taken, err := l.compareAndSwap(row, l.self, "")
	if taken {
		l.renewedAt = now
		l.waitingSince = now
	}
	return taken, err
}

// compareAndSwap sets the holder and the challenge, if they are still those of old.
func (l *lease) compareAndSwap(old leaseRow, holder, challenge string) (bool, error) {
	var swapped bool
	err := l.db.Write(func(tx db.Tx) error {
		var err error
		swapped, err = tx.ExecChanged(`UPDATE destinations SET sender = $1, challenge = $2
			WHERE name = $3 AND sender = $4 AND challenge = $5`, holder, challenge, l.name, old.holder, old.challenge)
		return err
	})
	if err != nil {
		return false, err
	}
	return swapped, nil
}

// release lets a standby take over without a wait.
func (l *lease) release() error {
	if l.renewedAt.IsZero() {
		return nil // it has never held the lease
	}
	return l.db.Write(func(tx db.Tx) error {
		return tx.Exec(`UPDATE destinations SET sender = '', challenge = '' WHERE name = $1 AND sender = $2`, l.name, l.self)
	})
}

// yield releases the lease, and gives the other servers the first chance at it.
func (l *lease) yield(revision int64) error {
	l.yielded = true
	l.yieldedRevision = revision
	return l.release()
}

// yieldedAt says whether this server's last turn ended in a yield, with no command since.
func (l *lease) yieldedAt(revision int64) bool {
	return l.yielded && l.yieldedRevision == revision
}

// contested says whether a standby has lately asked for the lease.
func (l *lease) contested(now time.Time) bool {
	return now.Sub(l.challengedAt) < 2*challengeWait
}

// valid says whether a request may start now. It stops a process that was frozen
// from sending before it has learned who took over. The wall clock is asked too,
// since the monotonic one stands still while a machine is suspended.
func (l *lease) valid(now time.Time) bool {
	monotonic := now.Sub(l.renewedAt)
	wall := now.Round(0).Sub(l.renewedAt)
	return monotonic < leaseTerm && wall < leaseTerm
}

// newIdentity names this run of this process on this host.
func newIdentity() string {
	hostname, _ := os.Hostname()
	return fmt.Sprintf("%s %d %+q", rand.Text(), os.Getpid(), hostname)
}

// processEnded says whether an identity names a process on this host that is gone.
// Two containers with one host name can fool it, so a server relies on it only just
// after it starts. At worst, a few events are then sent twice.
func processEnded(identity string) bool {
	var run, hostname string
	var pid int
	if _, err := fmt.Sscanf(identity, "%s %d %q", &run, &pid, &hostname); err != nil {
		return false
	}
	ourHostname, _ := os.Hostname()
	if hostname != ourHostname {
		return false
	}
	if pid == os.Getpid() {
		return true // a container has the same id at each start
	}
	process, err := os.FindProcess(pid)
	if err != nil {
		return true
	}
	defer process.Release() //nolint:errcheck // nothing depends on it
	return errors.Is(process.Signal(syscall.Signal(0)), os.ErrProcessDone)
}
