// Package machine is what orderd takes from the computer that it runs on: the
// time and the network. The simulation supplies its own.
package machine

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

	Listen func(network, address string) (net.Listener, error)
	Dial   func(ctx context.Context, network, address string) (net.Conn, error)
	Proxy  func(*http.Request) (*url.URL, error) // through which a request goes, or nil
}

// Real is the computer that this process runs on.
func Real() Machine {
	return Machine{Now: time.Now, Listen: net.Listen, Dial: new(net.Dialer).DialContext, Proxy: http.ProxyFromEnvironment}
}
