package main

import (
	"flag"
	"fmt"
	"testing"

	"orderd/internal/cli"
	"orderd/internal/testutil/sim"
)

var (
	lives     = flag.Uint64("lives", 24, "how many lives TestLives runs")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first of them")
)

// TestLives runs this package's wiring through drawn faults, in virtual time.
func TestLives(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*lives; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			sim.Live(t, seed, cli.Program{Serve: serve, Open: open})
		})
	}
}
