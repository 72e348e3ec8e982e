// Package host is what orderd takes from the computer that it runs on: the
// time, the room on a disk and the network. The simulation supplies its own.
package host

import (
	"context"
	"net"
	"net/http"
	"net/url"
	"time"
)

// Machine is a computer, real or simulated.
type Machine struct {
	Now func() time.Time // the system clock

	// Boot returns the system's boot id and its uptime. On a system without a boot
	// id, that is "" and the uptime counts from an arbitrary moment.
	Boot func() (id string, uptime time.Duration)

	// Room measures the disk that holds dir, in bytes.
	Room func(dir string) (free, size int64, err error)

	// Commit is nil on a real computer. A simulated one runs each of SQLite's commits
	// through it, to play a disk that is slow or fails.
	Commit func(commit func() error) error

	Listen func(network, address string) (net.Listener, error)
	Dial   func(ctx context.Context, network, address string) (net.Conn, error)
	Proxy  func(*http.Request) (*url.URL, error) // as in http.Transport
}

// Real is the computer that this process runs on.
func Real() Machine {
	return Machine{
		Now:    time.Now,
		Boot:   boot(),
		Room:   room,
		Listen: net.Listen,
		Dial:   new(net.Dialer).DialContext,
		Proxy:  http.ProxyFromEnvironment,
	}
}

// unnamedBoot is Boot for a system without a boot id. It counts from now, by the
// monotonic clock.
func unnamedBoot() func() (string, time.Duration) {
	start := time.Now()
	return func() (string, time.Duration) { return "", time.Since(start) }
}
