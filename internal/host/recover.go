package host

import (
	"fmt"
	"runtime/debug"
)

// Recover calls fn and turns a panic into an error, so that one request cannot end
// the process, or the transaction that it shares with others.
func Recover(fn func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	return fn()
}
