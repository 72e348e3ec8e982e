package db

import "testing"

func TestAClientsWaitingWritesAreLimitedInNumberAndInBytes(t *testing.T) {
	for size, want := range map[int]int{0: 1024, 100: 1024, 8 << 10: 1024, 64 << 10: 128, 1 << 20: 8} {
		limiter := NewWriteLimiter()
		for range 2 { // the second time shows that all was released
			admitted := 0
			for limiter.Acquire(1, size) {
				admitted++
			}
			if admitted != want {
				t.Errorf("%d writes of %d bytes were admitted, want %d", admitted, size, want)
			}
			if !limiter.Acquire(2, size) {
				t.Fatalf("a flood of %d bytes a write keeps another client out", size)
			}
			limiter.Release(2, size)
			for range admitted {
				limiter.Release(1, size)
			}
		}
	}
}
