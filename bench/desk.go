package main

import (
	"database/sql"
	"fmt"
	"io"
	"net/http"
	"time"
)

// copied is a SQLite file with so many orders of drawn amounts, statuses and
// currencies. They are copies of one order, which is far quicker than a request for each.
func (b *bench) copied(orders int) string {
	file := b.path("copied.db")
	s := b.start("orderd", file)
	s.call(http.MethodPost, "/orders", s.token, body)
	s.stop()
	db := must(sql.Open("sqlite", file))
	defer db.Close()
	must(db.Exec(`
		WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n + 1 < ?)
		INSERT INTO orders (id, client_id, status, reason, created_at, updated_at,
			client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata)
		SELECT printf('%08x-0000-7000-8000-%012x', n, abs(random()) % (1 << 48)), client_id,
			CASE n % 5 WHEN 0 THEN 'new' WHEN 1 THEN 'rejected' ELSE 'filled' END, '', created_at + n, created_at + n,
			'', instrument, iif(n % 2, 'buy', 'sell'), printf('%d.%02d', 1 + abs(random()) % 999999999999, n % 100), '',
			iif(n % 3, 'EUR', 'USD'), '', ''
		FROM copies, (SELECT * FROM orders LIMIT 1)`, orders))
	return file
}

// desk measures the totals and the spreadsheet of a period with a million orders.
func (b *bench) desk() {
	const orders = 1_000_000
	file := b.copied(orders)
	for _, database := range b.databases() {
		s := b.start("orderd", database.copyOf(file))
		fmt.Printf("%s, %d orders\n", database.name, orders)

		var seconds []float64
		for range 3 {
			start := time.Now()
			s.totals()
			seconds = append(seconds, time.Since(start).Seconds())
		}
		fmt.Printf("totals took %.2f s at first, and %.2f s at the median\n", seconds[0], median(seconds))

		before := s.memory("VmHWM")
		start := time.Now()
		written := s.download("/admin/orders?format=xlsx")
		fmt.Printf("a spreadsheet of %.0f MiB took %.1f s, and the peak of memory went from %.1f to %.1f MiB\n",
			float64(written)/mib, time.Since(start).Seconds(), before, s.memory("VmHWM"))

		creates := workload{connections: 1, duration: b.duration}
		alone := creates.run(s)
		beside := s.whileAddingUp(creates)
		fmt.Printf("creates on one connection: %.0f/s and p99 %.1f ms alone; %.0f/s and p99 %.1f ms while totals run without a rest\n",
			alone.rate, alone.p99, beside.rate, beside.p99)
		s.stop()
	}
}

func (s *server) totals() {
	s.call(http.MethodGet, "/admin/totals?since=2020-01-01", s.operatorsToken, "")
}

// whileAddingUp runs a workload while totals are asked for again and again.
func (s *server) whileAddingUp(w workload) result {
	done := make(chan result, 1)
	go func() { done <- w.run(s) }()
	for len(done) == 0 {
		s.totals()
	}
	return <-done
}

// download reads a file as an operator without keeping it, and returns its size.
func (s *server) download(path string) int64 {
	req := must(http.NewRequest(http.MethodGet, "http://"+s.addr+path, nil))
	req.Header.Set("Authorization", "Bearer "+s.operatorsToken)
	res := must(http.DefaultClient.Do(req)) //nolint:bodyclose // it is, below
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		panic(fmt.Sprintf("GET %s: %s", path, res.Status))
	}
	return must(io.Copy(io.Discard, res.Body))
}
