// Package db is the seam between orderd and its database.
//
// The same SQL runs on every database. Parameters are $1, $2 and so on, and
// now_ms() is the database's clock.
//
// Nothing here takes a context, so a caller who hangs up cannot interrupt SQL
// that is shared or half done. Each database bounds its own waits.
package db

import "errors"

// Format is the version of the schema that this orderd reads and writes.
const Format = 1

var (
	// ErrUnavailable wraps a failure that can pass: overload, a lock held
	// elsewhere, a full disk, a lost connection.
	ErrUnavailable = errors.New("database unavailable")

	// ErrNoRows is what Rows.Scan returns for an empty result.
	ErrNoRows = errors.New("no rows")
)

// DB is a database. Its Query sees all that was committed before the call,
// and does not wait for writers.
type DB interface {
	Reader

	// Write runs fn once, in a transaction. Nil means that all of fn's changes
	// are on disk. If fn fails, none are kept. If the commit fails, either all
	// or none are kept, and only a later read can tell which.
	//
	// fn must not use the DB, keep the Tx or wait for anything else.
	Write(fn func(Tx) error) error

	// AwaitWriters returns once every transaction that may hold a lower id in
	// table than a committed row does has ended.
	AwaitWriters(table string) error

	// Health is nil if the database can be read and written.
	Health() error

	Stats() Stats

	// Close finishes the writes under way and lets the database go.
	Close() error
}

// Reader runs queries.
type Reader interface {
	Query(query string, args ...any) Rows
}

// Tx is a transaction. After one statement fails, so do all later ones and the
// commit.
type Tx interface {
	Reader

	// Now is the database's time, the same throughout the transaction.
	Now() Time

	// Exec runs a statement. Its error may surface at a later one instead.
	Exec(query string, args ...any) error

	// MustChange is Exec, but if no row is changed the transaction fails with
	// orElse.
	MustChange(orElse error, query string, args ...any) error

	// Change runs a statement and counts the rows it changed.
	Change(query string, args ...any) (int64, error)

	// Lock keeps out every other transaction that locks or shares name until
	// this one ends. Share keeps out only those that lock it.
	Lock(name string)
	Share(name string)
}

// Rows is a query, ready to run. It scans each row into dest, then calls more,
// and stops if that returns false.
type Rows func(more func() bool, dest ...any) error

// Scan reads the first row into dest.
func (rows Rows) Scan(dest ...any) error {
	found := false
	err := rows(func() bool { found = true; return false }, dest...)
	if err == nil && !found {
		return ErrNoRows
	}
	return err
}

// Stats are a database's figures for monitoring.
type Stats struct {
	Writes  uint64 // calls of Write that succeeded, since it was opened
	Commits uint64 // which several writes may share
	Waiting int    // writes that wait for their turn
}
