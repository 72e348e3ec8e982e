package main

import (
	"bytes"
	"database/sql"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
)

// filled is a SQLite file with so many orders. The oldest 50 are those of a quiet
// client and have a rare status, so that a list which scans has to pass all others.
func (b *bench) filled(orders int) string {
	file := b.path(fmt.Sprint(orders, ".db"))
	if b.quietTokens[file] != "" {
		return file
	}
	s := b.start("orderd", file)
	b.quietTokens[file] = output(b.path("orderd"), "token", "add", "--db", file, "quiet")
	for i := range 50 {
		var order struct{ ID string }
		check(json.Unmarshal(s.call(http.MethodPost, "/orders", b.quietTokens[file], fmt.Sprintf(`{"client_order_id":"%d",%s`, i, body[1:])), &order))
		s.call(http.MethodPut, "/admin/orders/"+order.ID+"/status", s.operatorsToken, `{"status":"rejected"}`)
	}
	fill := workload{connections: 64, requests: orders, duration: time.Hour}.run(s)
	s.stop()
	fmt.Printf("filled with %d orders at %.0f/s; %.0f bytes on disk for each\n", fill.requests, fill.rate, size(file)/float64(orders))
	return file
}

// anOldDay is the second of the ten days over which stored spreads its orders.
const anOldDay = "since=2020-01-02&until=2020-01-03"

// stored makes a SQLite file with so many orders of so many busy clients, each with its
// event, and returns it with the token of a quiet client. The oldest 50 orders are that
// client's and have a rare status, so that a list which scans has to pass all others.
func (b *bench) stored(orders, clients int) (file, quietToken string) {
	file = b.path(fmt.Sprintf("stored-%d-%d.db", orders, clients))
	b.start("orderd", file).stop()
	quietToken = output(b.path("orderd"), "token", "add", "--db", file, "quiet")

	db := must(sql.Open("sqlite", file))
	defer db.Close()
	const upTo = `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?1) `
	must(db.Exec(upTo+`INSERT INTO clients (id, name, role) SELECT 1000 + i, 'busy' || i, 'client' FROM n`, clients))
	must(db.Exec(upTo+`
		INSERT INTO orders (id, client_id, status, reason, created_at, updated_at,
			client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata)
		SELECT printf('%08x-0000-7000-8000-000000000000', i),
			iif(i <= 50, (SELECT id FROM clients WHERE name = 'quiet'), 1001 + abs(random()) % ?2),
			iif(i <= 50, 'rejected', 'new'), '',
			unixepoch('2020-01-01') * 1000 + (i - 1) * 864000000 / ?1, unixepoch('2020-01-11') * 1000,
			iif(i <= 50, CAST(i AS text), ''), 'US0378331005', 'buy', '100.00', '', 'EUR', '', ''
		FROM n`, orders, clients))
	must(db.Exec(`
		INSERT INTO events (type, client_id, object_id, created_at, clock_offset, data)
		SELECT 'order.created', client_id, id, created_at, 0,
			json_object('id', id, 'status', 'new', 'instrument', instrument, 'side', side, 'amount', amount, 'currency', currency)
		FROM orders ORDER BY seq`))
	return file, quietToken
}

// reads times first pages among a million orders: of one busy client, and of a thousand.
func (b *bench) reads() {
	pages := []string{
		"/orders", "/orders?status=rejected", "/orders?client_order_id=7", "/events", "/events?cursor=now",
		"/admin/orders", "/admin/orders?status=new", "/admin/orders?status=rejected", "/admin/orders?status=filled",
		"/admin/orders?client=quiet", "/admin/orders?client=busy1", "/admin/orders?client=busy1&status=rejected",
		"/admin/orders?client_order_id=7", "/admin/orders?since=2020-01-01",
		"/admin/orders?" + anOldDay, "/admin/orders?status=new&" + anOldDay, "/admin/orders?client=busy1&" + anOldDay,
		"/admin/events", "/admin/destinations",
	}
	header := "| ms: median (first after a start) |"
	rows := slices.Clone(pages)
	var notes []string
	for _, clients := range []int{1, 1000} {
		file, quietToken := b.stored(1_000_000, clients)
		for _, database := range b.databases() {
			db := database.copyOf(file)
			b.addDestination(db, deadURL())
			name := fmt.Sprintf("%s, %d busy clients", database.name, clients)
			header += " " + name + " |"
			for i, page := range pages {
				rows[i] += " | " + b.timePage(db, page, quietToken)
			}
			if clients > 1 {
				s := b.start("orderd", db)
				notes = append(notes, name+": "+s.export(""), name+", by status: "+s.export("&status=new"))
				s.stop()
			}
		}
	}
	fmt.Printf("\n%s\n| %s |\n\n%s\n", header, strings.Join(rows, " |\n| "), strings.Join(notes, "\n"))
}

// timePage starts a server, and times its first request for a page and the later ones.
func (b *bench) timePage(db, page, clientToken string) string {
	s := b.start("orderd", db)
	defer s.stop()
	token := clientToken
	if strings.HasPrefix(page, "/admin") {
		token = s.operatorsToken
	}
	get := func() { s.call(http.MethodGet, page, token, "") }
	start := time.Now()
	get()
	first := time.Since(start).Seconds() * 1000
	return fmt.Sprintf("%.1f (%.1f)", medianMS(get), first)
}

// export reads all orders as CSV, and says what that took.
func (s *server) export(filter string) string {
	before, start := s.memory("VmHWM"), time.Now()
	text := s.call(http.MethodGet, "/admin/orders?format=csv"+filter, s.operatorsToken, "")
	return fmt.Sprintf("an export of %d orders and %.0f MiB took %.1f s, and the peak of memory from %.1f to %.1f MiB",
		bytes.Count(text, []byte("\r\n"))-1, float64(len(text))/mib, time.Since(start).Seconds(), before, s.memory("VmHWM"))
}

func medianMS(do func()) float64 {
	var all []float64
	for range 21 {
		start := time.Now()
		do()
		all = append(all, time.Since(start).Seconds()*1000)
	}
	return median(all)
}

// database makes a new one for each measurement.
type database struct {
	name   string
	fresh  func() string
	copyOf func(file string) string
}

func (b *bench) databases() []database {
	all := []database{{"SQLite", func() string { return b.newFile("") }, b.newFile}}
	if b.postgresURL == "" {
		return all
	}
	return append(all, database{"PostgreSQL", b.newSchema, func(file string) string {
		url := b.newSchema()
		output(b.path("orderd"), "copy", "--db", file, url)
		b.tellPostgres(`ANALYZE`)
		return url
	}})
}

func (b *bench) newSchema() string {
	b.tellPostgres(`DROP SCHEMA IF EXISTS orderd_bench CASCADE; CREATE SCHEMA orderd_bench; CHECKPOINT`)
	return b.postgresURL + "&search_path=orderd_bench"
}

func (b *bench) tellPostgres(statements string) {
	db := must(sql.Open("pgx", b.postgresURL))
	defer db.Close()
	must(db.Exec(statements))
}
