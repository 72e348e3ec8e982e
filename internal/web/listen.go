package web

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"

	"orderd/internal/host"
)

// maxConnections bounds memory. Further callers wait in the system's backlog.
const maxConnections = 4096

// Address is where and how to listen.
type Address struct {
	network, address string
	certificate      *certificate // nil without TLS
}

// ParseAddress reads HOST:PORT or unix:PATH.
func ParseAddress(addr string) (Address, error) {
	if path, ok := strings.CutPrefix(addr, "unix:"); ok && path != "" {
		return Address{network: "unix", address: path}, nil
	}
	if !hasPort(addr) {
		return Address{}, fmt.Errorf("--addr %q: give HOST:PORT, such as 127.0.0.1:8080, or unix:PATH", addr)
	}
	return Address{network: "tcp", address: addr}, nil
}

func hasPort(addr string) bool {
	_, port, err := net.SplitHostPort(addr)
	if err != nil || port == "" {
		return false
	}
	_, err = net.LookupPort("tcp", port)
	return err == nil
}

// Listen opens the port or the socket. It replaces a socket that a crash left behind.
func (a Address) Listen(m host.Machine) (net.Listener, error) {
	l, err := m.Listen(a.network, a.address)
	if err != nil && a.network == "unix" && isStaleSocket(a.address) {
		_ = os.Remove(a.address) // if this fails, Listen fails as before
		l, err = m.Listen(a.network, a.address)
	}
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%w; stop or remove what is there, or choose another --addr", err)
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w; create the folder, or choose another --addr", err)
	case err != nil:
		return nil, fmt.Errorf("%w; choose another --addr", err)
	}
	l = newListener(l, maxConnections)
	if a.certificate != nil {
		l = tls.NewListener(l, a.certificate.config())
	}
	return l, nil
}

// isStaleSocket says whether path is a socket on which no process listens.
func isStaleSocket(path string) bool {
	info, err := os.Lstat(path)
	if err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.Dial("unix", path)
	if err != nil {
		return errors.Is(err, syscall.ECONNREFUSED)
	}
	_ = conn.Close()
	return false
}

// URL is how this machine reaches l. For a socket, the host is only a name.
func (a Address) URL(l net.Listener) string {
	scheme := "http://"
	if a.certificate != nil {
		scheme = "https://"
	}
	tcp, ok := l.Addr().(*net.TCPAddr)
	switch {
	case !ok:
		return scheme + "localhost"
	case tcp.IP.IsUnspecified():
		return fmt.Sprintf("%slocalhost:%d", scheme, tcp.Port)
	default:
		return scheme + tcp.String()
	}
}
