package sim

import (
	"errors"
	"sync"
	"time"

	"orderd/internal/testutil/simhost"
)

// commitFaults stands between the server and each COMMIT of its database.
type commitFaults struct {
	mu       sync.Mutex
	dice     simhost.Dice
	failRate float64 // of commits that report an error; half of those do commit
	delay    time.Duration
}

func (f *commitFaults) setFailRate(rate float64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.failRate = rate
}

func (f *commitFaults) setDelay(delay time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.delay = delay
}

func (f *commitFaults) failing() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.failRate > 0
}

// commit is the server's host.Machine.Commit.
func (f *commitFaults) commit(run func() error) error {
	f.mu.Lock()
	fails := f.dice.Chance(f.failRate)
	commitsAnyway := f.dice.Chance(0.5)
	delay := f.delay
	f.mu.Unlock()

	time.Sleep(delay)
	if !fails {
		return run()
	}
	if commitsAnyway {
		if err := run(); err != nil {
			return err
		}
	}
	return errors.New("simulated I/O error")
}
