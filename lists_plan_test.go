package main

import (
	"fmt"
	"iter"
	"strings"
	"testing"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/resource"
	"orderd/internal/testutil/pgtest"
)

// queryLog is a db.Reader that notes the queries that it runs.
type queryLog struct {
	db.Reader
	queries []loggedQuery
}

type loggedQuery struct {
	text string
	args []any
}

func (l *queryLog) Query(query string, args ...any) iter.Seq[db.Row] {
	l.queries = append(l.queries, loggedQuery{query, args})
	return l.Reader.Query(query, args...)
}

// pageQueries returns the queries that the first page of a list of orders takes.
func (s *site) pageQueries(f resource.Filter) []loggedQuery {
	log := &queryLog{Reader: s.db}
	list, err := orderKind().List(log, f.Owner, f)
	s.must(err)
	_, err = list.Page("", 50)
	s.must(err)
	return log.queries
}

// plannedList is a filter, and the index with which SQLite must serve it.
type plannedList struct {
	filter resource.Filter
	index  string
}

// fillForPlans stores bob's few rejected orders, and then alice's many new ones. A
// list that uses the wrong index has to pass all of hers.
func (s *site) fillForPlans() []plannedList {
	const alice, bob, everyone = 1, 2, events.Everyone
	s.exec(`
		WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 30000)
		INSERT INTO orders (id, client_id, status, reason, created_at, updated_at,
			client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata)
		SELECT CAST(i AS text), CASE WHEN i <= 10 THEN 2 ELSE 1 END, CASE WHEN i <= 10 THEN 'rejected' ELSE 'new' END, '', i, i,
			CASE WHEN i = 7 THEN 'seven' ELSE '' END, '', 'buy', '1', '', 'EUR', '', '' FROM n`)
	always := resource.Always()
	old := resource.Period{Since: 1000, Until: 20000}
	return []plannedList{
		{resource.Filter{Owner: everyone, Period: always}, "INTEGER PRIMARY KEY (rowid<?)"},
		{resource.Filter{Owner: everyone, Status: "rejected", Period: always}, "orders_by_status (status=? AND rowid<?"},
		{resource.Filter{Owner: bob, Period: always}, "orders_by_client (client_id=? AND status=? AND rowid<?"},
		{resource.Filter{Owner: alice, Period: always}, "orders_by_client (client_id=? AND status=? AND rowid<?"},
		{resource.Filter{Owner: bob, Status: "new", Period: always}, "orders_by_client (client_id=? AND status=? AND rowid<?"},
		{resource.Filter{Owner: alice, Status: "rejected", Period: always}, "orders_by_client (client_id=? AND status=? AND rowid<?"},
		{resource.Filter{Owner: alice, Reference: "seven", Period: always}, "orders_by_client_order_id (client_order_id=?"},
		{resource.Filter{Owner: everyone, Status: "new", Reference: "seven", Period: always}, "orders_by_client_order_id (client_order_id=?"},
		{resource.Filter{Owner: everyone, Period: old}, "orders_by_time (<expr>=? AND created_at>? AND created_at<?)"},
		{resource.Filter{Owner: everyone, Status: "new", Period: old}, "orders_by_status (status=? AND rowid>? AND rowid<?)"},
		{resource.Filter{Owner: bob, Period: old}, "orders_by_client (client_id=? AND status=? AND rowid>? AND rowid<?)"},
		{resource.Filter{Owner: alice, Period: old}, "orders_by_time (<expr>=? AND created_at>? AND created_at<?)"},
	}
}

func TestEachListUsesItsIndexOnSQLite(t *testing.T) {
	t.Parallel()
	s := newSite(t, t.TempDir()+"/orderd.db")
	for _, list := range s.fillForPlans() {
		var plan strings.Builder
		for _, q := range s.pageQueries(list.filter) {
			for row := range s.db.Query(`EXPLAIN QUERY PLAN `+q.text, q.args...) {
				var step string
				s.must(row.Scan(new(int), new(int), new(int), &step))
				fmt.Fprintln(&plan, step)
			}
		}
		text := plan.String()
		scans := strings.Contains(text, "SCAN orders") || strings.Contains(text, "SCAN o\n") || strings.Contains(text, "(client_id=?)")
		if scans || !strings.Contains(text, list.index) {
			t.Errorf("%+v must use %s, and scan nothing:\n%s", list.filter, list.index, text)
		}
	}
}

// PostgreSQL has no statistics after a copy or a restore. With them, it knows that
// nearly all orders have one client and one status.
func TestAPageReadsFewOrdersOnPostgreSQLWithAndWithoutStatistics(t *testing.T) {
	t.Parallel()
	s := newSite(t, pgtest.URL(t))
	s.exec(`ALTER TABLE orders SET (autovacuum_enabled = off)`)
	lists := s.fillForPlans()
	for _, statistics := range []string{`SELECT 'none'`, `ANALYZE orders`} {
		s.exec(statistics)
		for _, list := range lists {
			most := int64(500)
			if list.filter.Period != resource.Always() {
				most += 2048 // the rest of a block
			}
			for _, q := range s.pageQueries(list.filter) {
				if read := s.indexEntriesRead(q); read > most {
					t.Errorf("after %s, %+v has read %d index entries with %s", statistics, list.filter, read, q.text)
				}
			}
		}
	}
	if s.indexEntriesRead(loggedQuery{text: `SELECT max(side) FROM orders WHERE seq > 0`}) < 30000 {
		t.Error("the count misses a query that reads everything")
	}
}

func (s *site) indexEntriesRead(q loggedQuery) int64 {
	const count = `SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid))::bigint FROM pg_index WHERE indrelid = 'orders'::regclass`
	var before, after int64
	s.must(s.db.Write(func(tx db.Tx) error {
		if err := tx.QueryRow(count).Scan(&before); err != nil {
			return err
		}
		if err := tx.Exec(q.text, q.args...); err != nil {
			return err
		}
		return tx.QueryRow(count).Scan(&after)
	}))
	return after - before
}

func TestAPageOfLargeOrdersFetchesAboutWhatItReturns(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		const orderBytes = 60_000
		s.store(60, "alice", func(o *order) { o.Metadata = db.JSON(`{"a":"` + strings.Repeat("x", orderBytes) + `"}`) })
		queries := s.pageQueries(resource.Filter{Owner: events.Everyone, Period: resource.Always()})
		last := queries[len(queries)-1]
		fetched := 0
		for range s.db.Query(last.text, last.args...) {
			fetched++
		}
		returned := strings.Count(s.operator.Get("/admin/orders").Body, `"metadata"`)
		s.equal(returned, 1<<20/orderBytes+1)
		s.equal(fetched, returned+1)
		s.equal(len(listed(s.operator, "/admin/orders?limit=500")), 60)
	})
}
