// Package streak tells when successes are coming thick and fast.
package streak

import (
	"sync"
	"time"
)

const (
	length = 32                    // successes in a row that make a streak
	maxGap = 10 * time.Millisecond // a longer pause ends it
)

// Streak counts successes. It is a guess, so nothing but speed may rest on it.
type Streak struct {
	mu   sync.Mutex
	run  int
	last time.Time
}

// Note records a success, or ends the streak.
func (s *Streak) Note(now time.Time, success bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !success || now.Sub(s.last) > maxGap {
		s.run = 0
	}
	if success {
		s.run, s.last = min(s.run+1, length), now
	}
}

// On says whether a streak is under way.
func (s *Streak) On(now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.run == length && now.Sub(s.last) <= maxGap
}
