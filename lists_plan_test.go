package main

import (
	"cmp"
	"iter"
	"testing"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/resource"
)

// within sends a list's queries through one transaction.
type within struct {
	db.DB
	tx db.Tx
}

func (w within) Query(query string, args ...any) iter.Seq[db.Row] { return w.tx.Query(query, args...) }

// PostgreSQL has no statistics after a copy or a restore, until autovacuum comes by.
func TestAPageReadsFewOrdersBeforeTheDatabaseHasStatistics(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		if !s.onPostgres() {
			return
		}
		s.exec(`ALTER TABLE orders SET (autovacuum_enabled = off)`)
		s.store(2000, "alice", func(*order) {})
		const entriesRead = `SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid))::bigint FROM pg_index WHERE indrelid = 'orders'::regclass`
		for _, f := range []resource.Filter{
			{Owner: 1, Period: resource.Always()},
			{Owner: events.Everyone, Status: "new", Period: resource.Always()},
		} {
			var before, after int64
			s.must(s.db.Write(func(tx db.Tx) error {
				_ = tx.Exec(`SET LOCAL idle_in_transaction_session_timeout = 0`)
				list, err := orders().List(within{s.db, tx}, nil, f.Owner, f)
				if err := cmp.Or(err, tx.QueryRow(entriesRead).Scan(&before)); err != nil {
					return err
				}
				_, err = list.Page("", 50)
				return cmp.Or(err, tx.QueryRow(entriesRead).Scan(&after))
			}))
			if read := after - before; read < 50 || read > 500 {
				s.Errorf("%+v: a page of 50 has read %d entries of the indexes", f, read)
			}
		}
	})
}
