package main

import (
	"database/sql"
	"fmt"
	"time"
)

const liveKeys = 1_000_000

// keys compares random keys with UUIDv7 keys, on SQLite with a million live keys of
// the same kind. Random keys dirty a different page of the keys' index with every
// order; keys in order of time share the last page.
func (b *bench) keys() {
	files := map[string]string{
		"UUIDv7": b.filledWithKeys("ordered.db", `printf('%08x-%04x-7', ms >> 16, ms & 65535)`),
		"random": b.filledWithKeys("random.db", `printf('%08x-%04x-4', random() & 4294967295, random() & 65535)`),
	}
	results := b.turns([]string{"UUIDv7", "random"}, func(name string) []result {
		s := b.start("orderd", b.newFile(files[name]))
		defer s.stop()
		creates := b.creates()
		creates.orderedKeys = name == "UUIDv7"
		return []result{creates.run(s)}
	})
	results.print(0, b.creates().name+", a million live keys")
	fmt.Printf("p99 with UUIDv7 / p99 with random keys: %s\n", results.ratio("UUIDv7", "random", 0, func(r result) float64 { return r.p99 }))
}

// filledWithKeys returns a SQLite file with one order, whose key has been copied a
// million times. keyStart is SQL for a key's first 15 characters, and may use the
// key's time, ms.
func (b *bench) filledWithKeys(name, keyStart string) string {
	file := b.path(name)
	s := b.start("orderd", file)
	workload{connections: 1, requests: 1, duration: time.Minute}.run(s)
	s.stop()

	db := must(sql.Open("sqlite", file+"?_pragma=synchronous(OFF)&_pragma=cache_size(-200000)"))
	defer db.Close()
	must(db.Exec(`
		WITH RECURSIVE times (ms) AS (SELECT $1 - $2 UNION ALL SELECT ms + 1 FROM times LIMIT $2),
			original AS MATERIALIZED (SELECT * FROM request_replays)
		INSERT INTO request_replays (client_id, request_key, method, path, request_hash,
			response_status, response_location, response_body, created_at, expires_at)
		SELECT client_id, `+keyStart+` || printf('%03x-%04x-%012x', random() & 4095, random() & 65535, random() & 281474976710655),
			method, path, request_hash, response_status, response_location, response_body, created_at, expires_at
		FROM times, original`, time.Now().UnixMilli(), liveKeys))
	return file
}
