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

// anOldDay is the second of the ten over which spread puts the orders.
const anOldDay = "since=2020-01-02&until=2020-01-03"

// spread is a copy of a filled file in which the orders were created over ten days,
// and the busy client's belong to so many clients. Their ids stay as they are, as
// after steps of the clock.
func (b *bench) spread(filled string, clients int) string {
	file := b.path("spread.db")
	output("cp", filled, file)
	db := must(sql.Open("sqlite", file))
	defer db.Close()
	var first, last, busy int64
	check(db.QueryRow(`SELECT min(created_at), max(created_at), (SELECT id FROM clients WHERE name = 'bench') FROM orders`).Scan(&first, &last, &busy))
	for i := 1; i < clients; i++ {
		must(db.Exec(`INSERT INTO clients (id, name, role) VALUES (?, ?, 'client')`, 1000+i, fmt.Sprint("client", i)))
	}
	must(db.Exec(`UPDATE orders SET created_at = unixepoch('2020-01-01') * 1000 + (created_at - ?) * 864000000 / ?`, first, last+1-first))
	if clients > 1 {
		must(db.Exec(`UPDATE orders SET client_id = coalesce(1000 + nullif(abs(random()) % ?, 0), client_id) WHERE client_id = ?`, clients, busy))
	}
	return file
}

// reads times pages with a thousand orders stored, with a million, and with a
// million of a thousand clients.
func (b *bench) reads() {
	pages := []string{
		"/orders", "/orders?status=rejected", "/orders?client_order_id=7", "/events", "/events?cursor=now",
		"/admin/orders", "/admin/orders?status=new", "/admin/orders?status=rejected", "/admin/orders?status=filled",
		"/admin/orders?client=quiet", "/admin/orders?client=bench", "/admin/orders?client=bench&status=rejected",
		"/admin/orders?" + anOldDay, "/admin/orders?status=new&" + anOldDay, "/admin/orders?client=bench&" + anOldDay,
		"/admin/events", "/admin/destinations", "orderd destination list",
	}
	header, rows, notes := "| median ms |", slices.Clone(pages), ""
	for _, stored := range []struct{ orders, clients int }{{1000, 1}, {1_000_000, 1}, {1_000_000, 1000}} {
		file := b.filled(stored.orders)
		spread := b.spread(file, stored.clients)
		for _, database := range b.databases() {
			db := database.copyOf(spread)
			b.addDestination(db, deadURL())
			s := b.start("orderd", db)
			name := fmt.Sprintf("%s, %d orders, %d busy", database.name, stored.orders, stored.clients)
			header += " " + name + " |"
			start := time.Now()
			s.call(http.MethodGet, "/admin/orders?"+anOldDay, s.operatorsToken, "")
			notes += fmt.Sprintf("%s: the first period after the start took %d ms; ", name, time.Since(start).Milliseconds())
			for i, page := range pages {
				rows[i] += fmt.Sprintf(" | %.1f", medianMS(func() {
					switch {
					case strings.HasPrefix(page, "/admin"):
						s.call(http.MethodGet, page, s.operatorsToken, "")
					case strings.HasPrefix(page, "/"):
						s.call(http.MethodGet, page, b.quietTokens[file], "")
					default:
						output(b.path("orderd"), "destination", "list", "--db", db)
					}
				}))
			}
			notes += s.export() + "\n"
			s.stop()
		}
	}
	fmt.Printf("\n%s\n| %s |\n\n%s", header, strings.Join(rows, " |\n| "), notes)
}

// export reads all orders as CSV, and says what that took.
func (s *server) export() string {
	before, start := s.memory("VmHWM"), time.Now()
	text := s.call(http.MethodGet, "/admin/orders?format=csv", s.operatorsToken, "")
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
