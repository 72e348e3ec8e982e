// Bench measures every figure in docs/performance.md. It needs Linux, and some
// 8 GB in the temporary folder, which must be on a real disk.
package main

import (
	"database/sql"
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"
)

const mib = 1 << 20

type bench struct {
	dir      string
	rounds   int
	duration time.Duration
	running  *server
	wrapper  []string // a command that runs each server

	postgresURL string
	quietTokens map[string]string // by the file that has been filled
}

func main() {
	b := &bench{postgresURL: os.Getenv("ORDERD_TEST_POSTGRES"), quietTokens: map[string]string{}}
	flag.IntVar(&b.rounds, "rounds", 9, "turns that each server gets")
	flag.DurationVar(&b.duration, "duration", 3*time.Second, "of each workload in each turn")
	only := flag.String("only", "peers,postgres,snapshot,million,keys,flood,reads,desk,sustained,delivery,retention,idle,slow-disk,office,unjoined", "the parts to run")
	flag.Parse()

	b.dir = must(os.MkdirTemp("", "orderd-bench-"))
	defer os.RemoveAll(b.dir)
	defer func() { b.running.stop() }()
	b.build("orderd")
	output("go", "build", "-o", b.path("peers"), "./peers")
	fmt.Printf("%d cores, %s; medians of %d rounds of %s\n", runtime.NumCPU(), runtime.Version(), b.rounds, b.duration)

	s := b.start("orderd", b.newFile(""))
	time.Sleep(2 * time.Second)
	fmt.Printf("binary %.1f MiB; idle %.1f MiB resident\n", size(b.path("orderd"))/mib, s.memory("VmRSS"))
	s.stop()

	parts := map[string]func(){
		"peers": b.peers, "postgres": b.postgres, "snapshot": b.snapshot, "million": b.million, "reads": b.reads,
		"desk":      b.desk,
		"sustained": b.sustained, "delivery": b.delivery, "retention": b.retention, "idle": b.idle, "slow-disk": b.slowDisk,
		"keys": b.keys, "flood": b.flood, "office": b.office, "unjoined": b.unjoined,
	}
	for name := range strings.SplitSeq(*only, ",") {
		if parts[name] == nil {
			panic("no such part: " + name)
		}
		fmt.Printf("\n## %s\n", name)
		parts[name]()
	}
}

// build builds orderd as a release is built, under the given name.
func (b *bench) build(name string, flags ...string) {
	command := []string{"CGO_ENABLED=0", "go", "build", "-C", "..", "-trimpath", "-ldflags=-s -w", "-o", b.path(name)}
	output("env", slices.Concat(command, flags, []string{"."})...)
}

func (b *bench) creates() workload {
	return workload{name: "creates, 64 connections", connections: 64, duration: b.duration}
}

func (b *bench) workloads() []workload {
	return []workload{
		b.creates(),
		{name: "creates, 1 connection", connections: 1, duration: b.duration},
		{name: "replays, 64 connections", connections: 64, keys: 200, duration: b.duration},
	}
}

func (b *bench) peers() {
	b.compare([]string{"orderd", "sqlite", "fiber-sqlite", "fiber", "ceiling"},
		func(name string) *server { return b.start(name, b.newFile("")) }, b.workloads()...)
}

func (b *bench) postgres() {
	if b.postgresURL == "" {
		fmt.Println("skipped: there is no PostgreSQL")
		return
	}
	b.compare([]string{"orderd", "postgres"}, func(name string) *server { return b.start(name, b.newSchema()) }, b.workloads()...)
}

// million times orderd on a database that holds a million orders.
func (b *bench) million() {
	live, expired, backlog := b.filled(1_000_000), b.path("expired.db"), b.path("backlog.db")
	output("cp", live, backlog)
	b.addDestination(backlog, deadURL())
	output("cp", live, expired)
	db := must(sql.Open("sqlite", expired))
	must(db.Exec(`UPDATE request_replays SET expires_at = expires_at - 2 * 86400000`))
	check(db.Close())

	var sweeps []float64
	peaks := map[string][]float64{}
	from := map[string]string{"live keys": live, "empty": "", "being swept": expired, "dead destination": backlog}
	results := b.turns([]string{"live keys", "empty", "being swept", "dead destination"}, func(name string) []result {
		s := b.start("orderd", b.newFile(from[name]))
		defer s.stop()
		r := b.creates().run(s)
		if _, swept := s.counts(); name == "being swept" {
			sweeps = append(sweeps, swept/b.duration.Seconds())
		}
		peaks[name] = append(peaks[name], s.memory("VmHWM"))
		return []result{r}
	})
	results.print(0, b.creates().name)
	fmt.Printf("p99 being swept / p99 with live keys: %s; %.0f keys swept a second\n",
		results.ratio("being swept", "live keys", 0, func(r result) float64 { return r.p99 }), median(sweeps))
	for _, name := range results.names {
		fmt.Printf("%s: peak %.1f MiB resident\n", name, median(peaks[name]))
	}
}

// sustained shows whether the sweep keeps up with a minute of full load.
func (b *bench) sustained() {
	file := b.newFile("")
	s := b.start("orderd", file, "--ttl", "2s")
	defer s.stop()
	done := make(chan result)
	go func() { done <- workload{connections: 64, duration: time.Minute}.run(s) }()
	var keys []float64
	var wal float64
	for {
		select {
		case <-time.After(250 * time.Millisecond):
			made, swept := s.counts()
			keys, wal = append(keys, made-swept), max(wal, size(file+"-wal"))
		case r := <-done:
			fmt.Printf("--ttl 2s: %d orders at %.0f/s, p99 %.1f ms; at most %.0f keys stored in the first half and %.0f in the second; "+
				"WAL at most %.1f MiB; peak %.1f MiB resident\n",
				r.requests, r.rate, r.p99, slices.Max(keys[:len(keys)/2]), slices.Max(keys[len(keys)/2:]), wal/mib, s.memory("VmHWM"))
			return
		}
	}
}
