package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const floodBodyBytes = 60_000

// flood sends large orders over many connections, and meanwhile times the ordinary
// orders of another client.
func (b *bench) flood() {
	fmt.Println("\n| 60 KB orders | created/s | refused/s | peak MiB | another client's order: median ms | slowest ms |\n|---|--:|--:|--:|--:|--:|")
	for _, database := range b.databases() {
		b.floodOnce(database, 64, 1)
		b.floodOnce(database, 900, 1)
		b.floodOnce(database, 900, 10)
	}
}

func (b *bench) floodOnce(database database, connections, clients int) {
	db := database.fresh()
	s := b.start("orderd", db)
	defer s.stop()
	var tokens []string
	for i := range clients {
		tokens = append(tokens, output(b.path("orderd"), "token", "add", "--db", db, fmt.Sprint("flood", i)))
	}

	duration := 2 * b.duration
	ctx, cancel := context.WithTimeout(context.Background(), duration)
	defer cancel()
	f := &flooder{
		url:  "http://" + s.addr + "/orders",
		body: `{"metadata":{"note":"` + strings.Repeat("x", floodBodyBytes) + `"},` + body[1:],
	}
	var senders sync.WaitGroup
	for i := range connections {
		senders.Go(func() { f.send(ctx, tokens[i%clients]) })
	}

	var latencies []float64
	for ctx.Err() == nil {
		start := time.Now()
		s.call(http.MethodPost, "/orders", s.token, body)
		latencies = append(latencies, time.Since(start).Seconds()*1000)
		time.Sleep(20 * time.Millisecond)
	}
	senders.Wait()
	fmt.Printf("| %s, %d connections, %d flooding | %.0f | %.0f | %.0f | %.0f | %.0f |\n", database.name, connections, clients,
		float64(f.created.Load())/duration.Seconds(), float64(f.refused.Load())/duration.Seconds(),
		s.memory("VmHWM"), median(latencies), slices.Max(latencies))
}

type flooder struct {
	url, body        string
	created, refused atomic.Int64
}

// send posts orders over one connection until ctx ends. It never backs off.
func (f *flooder) send(ctx context.Context, token string) {
	client := &http.Client{Transport: &http.Transport{}}
	defer client.CloseIdleConnections()
	for {
		req := must(http.NewRequestWithContext(ctx, http.MethodPost, f.url, strings.NewReader(f.body)))
		req.Header.Set("Authorization", "Bearer "+token)
		req.Header.Set("Idempotency-Key", rand.Text())
		res, err := client.Do(req)
		if ctx.Err() != nil {
			return
		}
		if err != nil { // the server closes the connection of a refused request
			f.refused.Add(1)
			continue
		}
		_, _ = io.Copy(io.Discard, res.Body)
		_ = res.Body.Close()
		switch res.StatusCode {
		case http.StatusCreated:
			f.created.Add(1)
		case http.StatusServiceUnavailable:
			f.refused.Add(1)
		default:
			panic("the server answered " + res.Status)
		}
	}
}
