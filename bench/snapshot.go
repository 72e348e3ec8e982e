package main

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"time"
)

// snapshot times the sweep of a million expired keys while PostgreSQL has a snapshot
// open, as it has during a pg_dump. No deleted row can leave the indexes then.
func (b *bench) snapshot() {
	if b.postgresURL == "" {
		fmt.Println("skipped: there is no PostgreSQL")
		return
	}
	const keys, stretch = 1_000_000, 100_000
	url := b.newSchema()
	output(b.path("orderd"), "token", "add", "--db", url, "bench") // which makes the tables
	db := must(sql.Open("pgx", url))
	defer db.Close()
	must(db.Exec(`
		INSERT INTO request_replays (client_id, request_key, method, path, request_hash,
			response_status, response_location, response_body, created_at, expires_at)
		SELECT 1, 'expired-' || n, 'POST', '/orders', md5(n::text), 201, '', $2, 0, 0
		FROM generate_series(1, $1::int) AS n`, keys, body))

	dump := must(db.BeginTx(context.Background(), &sql.TxOptions{Isolation: sql.LevelRepeatableRead}))
	must(dump.Exec(`SELECT 1`))
	defer func() { check(dump.Rollback()) }()

	s := b.start("orderd", url)
	defer s.stop()
	fmt.Print("\n| keys deleted | keys a second | the feed's median, ms |\n|--:|--:|--:|\n")
	for goal := float64(stretch); goal <= keys; goal += stretch {
		rate, feed := s.sweepUntil(goal)
		fmt.Printf("| %.0f | %.0f | %.1f |\n", goal, rate, feed)
	}
}

// sweepUntil waits until goal keys have been swept. Meanwhile it places orders, and
// times how long the feed takes to reach each. It returns the sweep's rate, and the
// median of those times in milliseconds.
func (s *server) sweepUntil(goal float64) (float64, float64) {
	s.call(http.MethodPost, "/orders", s.token, body) // counts needs one
	start := time.Now()
	_, sweptBefore := s.counts()
	var feedTimes []float64
	for {
		time.Sleep(50 * time.Millisecond)
		s.call(http.MethodPost, "/orders", s.token, body)
		asked := time.Now()
		s.call(http.MethodGet, "/events?cursor=now", s.token, "")
		feedTimes = append(feedTimes, time.Since(asked).Seconds()*1000)

		_, swept := s.counts()
		if swept >= goal {
			return (swept - sweptBefore) / time.Since(start).Seconds(), median(feedTimes)
		}
	}
}
