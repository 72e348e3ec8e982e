package main

import (
	"fmt"
	"slices"
)

// table has the results by server, round and workload. The first name is the subject.
type table struct {
	names   []string
	results map[string][][]result
}

// turns measures the servers in turn, round after round, so that a busy moment
// of the machine falls on them all.
func (b *bench) turns(names []string, measure func(name string) []result) table {
	t := table{names, map[string][][]result{}}
	for range b.rounds {
		for _, name := range names {
			t.results[name] = append(t.results[name], measure(name))
		}
	}
	return t
}

// compare runs the workloads, one after another, on each new server.
func (b *bench) compare(names []string, start func(name string) *server, workloads ...workload) {
	t := b.turns(names, func(name string) (results []result) {
		s := start(name)
		defer s.stop()
		for _, w := range workloads {
			results = append(results, w.run(s))
		}
		return results
	})
	for i, w := range workloads {
		t.print(i, w.name)
	}
}

func (t table) print(workload int, title string) {
	fmt.Printf("\n| %s | requests/s | p50 ms | p99 ms | rate of %s ÷ this (range) |\n|---|--:|--:|--:|--:|\n", title, t.names[0])
	rate := func(r result) float64 { return r.rate }
	for i, name := range t.names {
		ratio := ""
		if i > 0 {
			ratio = t.ratio(t.names[0], name, workload, rate)
		}
		fmt.Printf("| %s | %.0f | %.2f | %.1f | %s |\n", name,
			median(t.column(name, workload, rate)),
			median(t.column(name, workload, func(r result) float64 { return r.p50 })),
			median(t.column(name, workload, func(r result) float64 { return r.p99 })), ratio)
	}
}

func (t table) column(name string, workload int, of func(result) float64) (values []float64) {
	for _, round := range t.results[name] {
		values = append(values, of(round[workload]))
	}
	return values
}

// ratio is the median, and the range, of a over b within each round.
func (t table) ratio(a, b string, workload int, of func(result) float64) string {
	ratios := t.column(a, workload, of)
	for i, divisor := range t.column(b, workload, of) {
		ratios[i] /= divisor
	}
	return fmt.Sprintf("%.2f (%.2f–%.2f)", median(ratios), slices.Min(ratios), slices.Max(ratios))
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}
