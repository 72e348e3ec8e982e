package main

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"orderd/internal/cli"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/officesim"
)

var (
	officeLives = flag.Uint64("office-lives", officesim.FaultKinds, "how many lives TestOfficeSimulation runs")
	officeSeed  = flag.Uint64("office-seed", 1, "the seed of the first of them")
)

// TestOfficeSimulation runs an office and its boxes through drawn faults, in
// virtual time. With -v it ends with a count of what the lives have met.
func TestOfficeSimulation(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	var mu sync.Mutex
	total := officesim.Tally{}
	t.Cleanup(func() {
		for _, name := range slices.Sorted(maps.Keys(total)) {
			t.Logf("%6d  %s", total[name], name)
		}
	})
	for seed := *officeSeed; seed < *officeSeed+*officeLives; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			tally := officesim.Live(t, seed, cli.Program{Serve: serve, Open: open, Kinds: kinds()})
			mu.Lock()
			defer mu.Unlock()
			for name, count := range tally {
				total[name] += count
			}
		})
	}
}
