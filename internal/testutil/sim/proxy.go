package sim

import (
	"bufio"
	"io"
	"net"
	"net/http"
)

const proxyAddress = "proxy.test:3128"

// tunnel is the proxy before a receiver. It answers a CONNECT, and says whether that
// was granted.
func (r *receiver) tunnel(c net.Conn) bool {
	if _, err := http.ReadRequest(bufio.NewReader(c)); err != nil {
		return false
	}
	r.mu.Lock()
	refusal := r.behavior.proxyRefusal
	r.mu.Unlock()
	if refusal != "" {
		_, _ = io.WriteString(c, "HTTP/1.1 "+refusal+"\r\n\r\n")
		return false
	}
	_, err := io.WriteString(c, "HTTP/1.1 200 OK\r\n\r\n")
	return err == nil
}
