// Package db is the interface between orderd and its database. The packages sqlite
// and postgres implement it. Start with DB and Tx, in this file; the other files are
// value types, and parts that the two implementations share.
//
// The same SQL runs on both databases. Parameters are $1, $2 and so on, values are
// strings and integers, and now_ms() reads the steady clock that Moment describes.
//
// Nothing here takes a context, so a caller who hangs up cannot interrupt a
// transaction that it shares with others. Each database has its own timeouts.
package db

import (
	"database/sql"
	"errors"
	"fmt"
	"iter"
)

// Format is the version of the schema that this orderd reads and writes.
const Format = 4

var (
	// ErrUnavailable is wrapped by every temporary failure: overload, a lock held
	// elsewhere, a full disk, a lost connection. The caller may try again.
	ErrUnavailable = errors.New("database unavailable")

	// ErrFlood refuses a Batch whose client already has its share of waiting writes.
	ErrFlood = fmt.Errorf("%w: too many of this client's writes are waiting", ErrUnavailable)

	// ErrFilesGone refuses a write to a SQLite database whose files are no longer
	// where the next start would look for them.
	ErrFilesGone = fmt.Errorf("%w: one of its files was moved, replaced or deleted", ErrUnavailable)

	// ErrDiskFull refuses a Batch when only a reserve is left on the disk, and a Write
	// when that is gone too. The reserve lets orderd record deliveries and delete old rows.
	ErrDiskFull = fmt.Errorf("%w: the disk is full", ErrUnavailable)

	// ErrReadOnly refuses a write to a PostgreSQL that its host has made read-only.
	ErrReadOnly = fmt.Errorf("%w: default_transaction_read_only is on", ErrUnavailable)

	// ErrNoRows is what Scan returns for an empty result of QueryRow. It is
	// database/sql's own.
	ErrNoRows = sql.ErrNoRows
)

// DB is a database. Its queries see all that was committed before the call, and
// do not wait for writers.
type DB interface {
	Reader

	// Write runs fn once, in a transaction. If Write returns nil, all of fn's
	// changes are on disk. If fn fails, none are kept. If the commit fails, either
	// all or none are kept, and only a later read can tell which.
	//
	// fn must not use the DB, keep the Tx or wait for anything else.
	Write(fn func(Tx) error) error

	// Batch is Write for a client's request. The requests that are waiting share
	// one commit (group commit). If one fn fails, only its own changes are lost.
	//
	// Clients take turns. One with too many writes waiting, or too many bytes, gets
	// ErrFlood. size is the length of the request's body.
	//
	// fn may be rolled back and run again, so it must change nothing outside the
	// Tx. Only its last run counts.
	Batch(clientID int64, size int, fn func(Tx) error) error

	// Notified returns a channel that is closed when this process next commits a
	// transaction that called Tx.Notify.
	Notified() <-chan struct{}

	// Settled tells a reader of the event feed how far it can go without skipping an
	// event. On PostgreSQL, event 8 can commit while event 7 is still uncommitted.
	//
	// lastRead is the id up to which the reader has read, and newest is the id of an
	// event that it knows to be committed. Settled returns an id in (lastRead, newest]
	// such that every event up to it has either committed or never will.
	Settled(lastRead, newest int64) (int64, error)

	// Wall converts a steady time to the system clock, as that is set now.
	Wall(steady Time) Time

	// Health returns nil if the database can be read and written.
	Health() error

	// Stats returns figures for monitoring.
	Stats() Stats

	// Close finishes the writes under way and closes the connections.
	Close() error
}

// Reader runs queries. A query's error is returned by Scan, as with sql.Row.
type Reader interface {
	// QueryRow is for a quick query with at most one row. The query runs when Scan
	// is called.
	QueryRow(query string, args ...any) Row

	// Query yields the rows of a result. If it fails, it yields a last Row whose Scan
	// returns the error. It holds a connection until the loop ends, so the loop's
	// body must neither block nor use the database.
	Query(query string, args ...any) iter.Seq[Row]
}

// Row is a row of a result, or the error that came in its place.
type Row interface {
	Scan(dest ...any) error
}

// RowFunc adapts a function to a Row.
type RowFunc func(dest ...any) error

// Scan calls f.
func (f RowFunc) Scan(dest ...any) error { return f(dest...) }

// ErrorRow returns a Row whose Scan returns err.
func ErrorRow(err error) Row {
	return RowFunc(func(...any) error { return err })
}

// Tx is a transaction. After one statement fails, so do all later ones and the
// commit.
//
// To save round trips, PostgreSQL's Batch first runs fn on a guess: that every
// ExecChanged changes a row, and that no LockedExists finds one. It checks the
// guess before it commits. If the guess was wrong, it runs fn again with the real
// answers, so fn need not know of the guessing. A query or a Lock cannot be guessed:
// on PostgreSQL, a fn that uses one does not share its commit.
type Tx interface {
	Reader

	// Now is the database's time, the same throughout the transaction.
	Now() Moment

	// NewID returns a UUID that sorts after those that this process made before.
	NewID() string

	// Exec runs a statement. PostgreSQL sends it together with the next statement
	// whose result is needed, so its error may come from that one or from the commit.
	Exec(query string, args ...any) error

	// ExecChanged runs a statement, and says whether it changed any row.
	ExecChanged(query string, args ...any) (bool, error)

	// Lock takes the exclusive lock called name, and holds it until this transaction
	// ends. Any string can name a lock.
	Lock(name string) error

	// LockedExists takes the lock called lock in shared mode, and says whether query,
	// with arg as $1, finds a row. Whoever changes the rows that query reads must
	// first call Lock with the same name. Then the answer stays true until this
	// transaction ends: a market cannot close between the check and the order.
	LockedExists(lock, query, arg string) (bool, error)

	// Notify closes the channel of DB.Notified once the transaction has committed.
	Notify()
}

// Stats are a database's figures for monitoring.
type Stats struct {
	Writes  uint64 // that succeeded, since the database was opened
	Commits uint64 // fewer than Writes, since writes share commits
	Waiting int    // writes that wait for their turn
	Room    *int64 // bytes of disk left for clients' writes, or nil if that is unknown

	// ReserveLow says that Room is 0, and that half of the disk which is kept for
	// orderd's own writes has gone too.
	ReserveLow bool
}
