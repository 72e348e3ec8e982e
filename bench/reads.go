package main

import (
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

// reads times pages with a thousand orders stored, and with a million.
func (b *bench) reads() {
	pages := []string{
		"/orders", "/orders?status=rejected", "/orders?client_order_id=7", "/events", "/events?cursor=now",
		"/admin/orders", "/admin/orders?status=new", "/admin/orders?status=rejected", "/admin/orders?status=filled",
		"/admin/orders?client=quiet", "/admin/orders?client=bench", "/admin/orders?client=bench&status=rejected",
		"/admin/events", "/admin/destinations", "orderd destination list",
	}
	header, rows := "| median ms |", slices.Clone(pages)
	for _, database := range b.databases() {
		for _, orders := range []int{1000, 1_000_000} {
			file := b.filled(orders)
			db := database.copyOf(file)
			b.addDestination(db, deadURL())
			s := b.start("orderd", db)
			header += fmt.Sprintf(" %s, %d |", database.name, orders)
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
			s.stop()
		}
	}
	fmt.Printf("\n%s\n| %s |\n", header, strings.Join(rows, " |\n| "))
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
