package problem

import (
	"fmt"
	"runtime/debug"
)

// Recover turns a panic in fn into an error, so that one request cannot end the others.
func Recover(fn func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	return fn()
}
