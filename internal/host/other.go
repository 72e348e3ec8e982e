//go:build !linux && !darwin && !windows

package host

import (
	"errors"
	"time"
)

func boot() func() (string, time.Duration) { return unnamedBoot() }

func room(string) (free, size int64, err error) { return 0, 0, errors.ErrUnsupported }
