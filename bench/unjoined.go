package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// The servers take many short turns, since the difference is far smaller than the machine's drift.
const (
	unjoinedTurn  = 100 * time.Millisecond
	unjoinedTurns = 100 // in each round
)

// unjoined shows what a server that has not joined an office pays for being able to.
// A second copy of orderd is the control: its ratio shows how exact the measurement is.
func (b *bench) unjoined() {
	b.buildWithoutBox("orderd-without-box")
	programs := map[string]string{"orderd": "orderd", "without the box's code": "orderd-without-box", "control": "orderd"}
	names := []string{"orderd", "without the box's code", "control"}

	for _, connections := range []int{64, 1} {
		t := table{names: names, results: map[string][][]result{}}
		for range b.rounds {
			b.addShortTurns(t, programs, workload{connections: connections, duration: unjoinedTurn})
		}
		t.print(0, fmt.Sprintf("creates, connections: %d", connections))
	}
}

// addShortTurns starts the table's servers side by side, and loads one at a time.
func (b *bench) addShortTurns(t table, programs map[string]string, w workload) {
	f := &fleet{bench: b}
	defer f.stop()
	for _, name := range t.names {
		f.servers = append(f.servers, f.start(programs[name], f.newSiteFile()))
	}
	for range unjoinedTurns {
		for i, name := range t.names {
			t.results[name] = append(t.results[name], []result{w.run(f.servers[i])})
		}
	}
}

// buildWithoutBox builds an orderd that treats SQLite as it treats PostgreSQL: as no box.
func (b *bench) buildWithoutBox(name string) {
	mainFile := must(filepath.Abs("../main.go"))
	source := string(must(os.ReadFile(mainFile)))
	for wiring, replacement := range map[string]string{
		"srv.Box = office.NewBox(":                 "_ = office.NewBox(",
		"jobs.Go(func() { srv.Box.Run(jobsCtx) })": "",
	} {
		if !strings.Contains(source, wiring) {
			panic("main.go no longer has: " + wiring)
		}
		source = strings.Replace(source, wiring, replacement, 1)
	}
	check(os.WriteFile(b.path("main.go"), []byte(source), 0o600))

	overlay := map[string]map[string]string{"Replace": {mainFile: b.path("main.go")}}
	check(os.WriteFile(b.path("overlay.json"), must(json.Marshal(overlay)), 0o600))
	b.build(name, "-overlay", b.path("overlay.json"))
}
