package main

import (
	"flag"
	"fmt"
	"testing"

	"orderd/internal/cli"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/sim"
)

var (
	lives     = flag.Uint64("lives", sim.FullRound(), "how many lives TestSimulation runs; the default runs every trial twice")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first of them")
)

// TestSimulation runs this package's wiring through drawn faults, in virtual time.
func TestSimulation(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*lives; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			sim.Run(t, seed, cli.Program{Serve: serve, Open: open})
		})
	}
}
