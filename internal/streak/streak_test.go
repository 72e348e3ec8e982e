package streak

import (
	"testing"
	"time"
)

func TestAStreakEndsWithAFailureOrAPause(t *testing.T) {
	var s Streak
	now := time.Now()
	build := func() {
		t.Helper()
		for range length {
			if s.On(now) {
				t.Fatal("on too early")
			}
			s.Note(now, true)
		}
		if !s.On(now) {
			t.Fatal("not on")
		}
	}
	build()
	s.Note(now, false)
	build()
	now = now.Add(maxGap + 1)
	build()
}
