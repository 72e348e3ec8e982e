// Package db is the seam between orderd and its database.
//
// The same SQL runs on every database. Parameters are $1, $2 and so on, values
// are strings and integers, and now_ms() is the steady clock: see Moment.
//
// Nothing here takes a context, so a caller who hangs up cannot interrupt SQL
// that is shared or half done. Each database bounds its own waits.
package db

import (
	"database/sql"
	"errors"
	"fmt"
	"iter"
)

// Format is the version of the schema that this orderd reads and writes.
const Format = 3

var (
	// ErrUnavailable wraps a failure that can pass: overload, a lock held
	// elsewhere, a full disk, a lost connection.
	ErrUnavailable = errors.New("database unavailable")

	// ErrFilesGone means that a kill would lose whatever was written now.
	ErrFilesGone = fmt.Errorf("%w: one of its files was moved, replaced or deleted", ErrUnavailable)

	// ErrDiskFull refuses a client's write while there is still room for others,
	// and any write once there is none.
	ErrDiskFull = fmt.Errorf("%w: the disk is full", ErrUnavailable)

	// ErrNoRows is what Scan returns for an empty result of QueryRow.
	ErrNoRows = sql.ErrNoRows
)

// DB is a database. Its queries see all that was committed before the call, and
// do not wait for writers.
type DB interface {
	Reader

	// Write runs fn once, in a transaction. Nil means that all of fn's changes
	// are on disk. If fn fails, none are kept. If the commit fails, either all
	// or none are kept, and only a later read can tell which.
	//
	// fn must not use the DB, keep the Tx or wait for anything else.
	Write(fn func(Tx) error) error

	// Batch is Write for a client's request. It lets the requests that are waiting
	// share one commit (group commit), and under overload it refuses only the
	// client that floods. size is the length of the request's body.
	//
	// fn may be rolled back and run again, so it must change nothing outside the
	// Tx. Only its last run counts.
	Batch(clientID int64, size int, fn func(Tx) error) error

	// Notified returns a channel that is closed when this process next commits a
	// transaction that called Tx.Notify.
	Notified() <-chan struct{}

	// Settled returns an event id above after and at most newest, such that no
	// event up to it can still commit. Event newest must have committed.
	Settled(after, newest int64) (int64, error)

	// Wall says what the system clock, as it is set now, reads at a steady time.
	Wall(steady Time) Time

	// Health is nil if the database can be read and written.
	Health() error

	Stats() Stats

	// Close finishes the writes under way and lets the database go.
	Close() error
}

// Reader runs queries. As in database/sql, an error waits for Scan.
type Reader interface {
	// QueryRow is for a quick query with at most one row.
	QueryRow(query string, args ...any) Row

	// Query yields the rows of a result. It holds a connection meanwhile, so the
	// loop must not wait, or use the database.
	Query(query string, args ...any) iter.Seq[Row]
}

// Row is a row of a result, or the error that came in its place.
type Row interface {
	Scan(dest ...any) error
}

// RowFunc makes a Row of a function.
type RowFunc func(dest ...any) error

// Scan calls f.
func (f RowFunc) Scan(dest ...any) error { return f(dest...) }

// ErrorRow is a Row that fails with err.
func ErrorRow(err error) Row { return RowFunc(func(...any) error { return err }) }

// Tx is a transaction. After one statement fails, so do all later ones and the
// commit.
//
// To save round trips, PostgreSQL's Batch first runs fn on a guess: that every
// ExecChanged changes a row, and that no LockedExists finds one. It checks the
// guess before it commits. If the guess was wrong, it runs fn again with the real
// answers, so fn can treat every answer as true.
type Tx interface {
	Reader

	// Now is the database's time, the same throughout the transaction.
	Now() Moment

	// NewID is a UUID that sorts after those made before it.
	NewID() string

	// Exec runs a statement. PostgreSQL sends it together with the next statement
	// whose result is needed, so its error may come from that one or from the commit.
	Exec(query string, args ...any) error

	// ExecChanged runs a statement, and says whether it changed any row.
	ExecChanged(query string, args ...any) (bool, error)

	// Lock keeps out every other transaction that locks name, until this one ends.
	Lock(name string) error

	// LockedExists takes a shared lock, and says whether query finds a row for arg.
	// Only a transaction that has called Lock(lock) may change what query reads, so
	// the answer holds until this one ends.
	LockedExists(lock, query, arg string) (bool, error)

	// Notify closes the channel of DB.Notified once the transaction has committed.
	Notify()
}

// Stats are a database's figures for monitoring.
type Stats struct {
	Writes  uint64 // that succeeded, since the database was opened
	Commits uint64 // which several writes may share
	Waiting int    // writes that wait for their turn
	Room    *int64 // bytes of disk left for clients' writes, or nil if that is unknown
}
