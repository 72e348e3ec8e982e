package main

import (
	"bufio"
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const body = `{"instrument":"US0378331005","side":"buy","amount":"100.00","currency":"EUR"}`

// workload is a closed loop: each connection sends its next request when it has
// the answer to the last.
type workload struct {
	name        string
	connections int
	keys        int // to cycle through; 0 makes every key a new, random one
	duration    time.Duration
	requests    int // if set, it ends after these instead
}

type result struct {
	requests       int
	rate, p50, p99 float64 // a second; milliseconds
}

// run writes HTTP by hand, to leave the cores to the server.
func (w workload) run(s *server) result {
	head := fmt.Sprintf("POST /orders HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: %d\r\n"+
		"Authorization: Bearer %s\r\n%s: ", len(body), s.token, s.keyHeader)
	latencies := make([][]time.Duration, w.connections)
	var sent atomic.Int64
	var all sync.WaitGroup
	start := time.Now()
	for c := range latencies {
		all.Go(func() {
			conn := must(net.Dial("tcp", s.addr))
			defer conn.Close()
			check(conn.SetDeadline(start.Add(w.duration + time.Minute)))
			answers, request := bufio.NewReader(conn), []byte(head)
			for {
				n, began := int(sent.Add(1)), time.Now()
				if w.requests > 0 && n > w.requests || began.Sub(start) > w.duration {
					return
				}
				high, low := rand.Uint64(), rand.Uint64()
				if w.keys > 0 {
					high, low = 0, uint64(n%w.keys)
				}
				request = fmt.Appendf(request[:len(head)], "%08x-%04x-%04x-%04x-%012x\r\n\r\n"+body,
					high>>32, uint16(high>>16), uint16(high), low>>48, low&(1<<48-1))
				must(conn.Write(request))
				readCreated(answers)
				latencies[c] = append(latencies[c], time.Since(began))
			}
		})
	}
	all.Wait()
	took := time.Since(start)
	sorted := slices.Concat(latencies...)
	slices.Sort(sorted)
	percentile := func(p int) float64 { return sorted[len(sorted)*p/100].Seconds() * 1000 }
	return result{len(sorted), float64(len(sorted)) / took.Seconds(), percentile(50), percentile(99)}
}

// readCreated ends the benchmark on any other answer, so no refusal counts as speed.
func readCreated(r *bufio.Reader) {
	if status := must(r.ReadSlice('\n')); !bytes.HasPrefix(status, []byte("HTTP/1.1 201")) {
		check(fmt.Errorf("the server answered %s", status))
	}
	length := 0
	for line := must(r.ReadSlice('\n')); len(line) > 2; line = must(r.ReadSlice('\n')) {
		if value, ok := bytes.CutPrefix(line, []byte("Content-Length:")); ok {
			length = must(strconv.Atoi(string(bytes.TrimSpace(value))))
		}
	}
	must(r.Discard(length))
}
