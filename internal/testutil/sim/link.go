package sim

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"time"

	"orderd/internal/testutil/simhost"
)

const proxyAddress = "proxy.test:3128"

// drawLink draws the conditions of the link while it has no fault.
func drawLink(dice simhost.Dice) simhost.Conditions {
	return simhost.OneOf(dice,
		simhost.Conditions{Delay: time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond},
		simhost.Conditions{Delay: 400 * time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond, Rate: simhost.ThinLink},
	)
}

// accept is the far end of the link: the receiver, or the proxy before it.
func (r *receiver) accept(address string, c net.Conn) {
	if address == proxyAddress && !r.tunnel(c) {
		c.Close()
		return
	}
	r.listener.Offer(accepted{Conn: c, moves: r.moves.Load()})
}

// tunnel is the proxy: it answers a CONNECT, and says whether that was granted.
func (r *receiver) tunnel(c net.Conn) bool {
	if _, err := http.ReadRequest(bufio.NewReader(c)); err != nil {
		return false
	}
	r.mu.Lock()
	refusal := r.mood.proxy
	r.mu.Unlock()
	if refusal != "" {
		_, _ = io.WriteString(c, "HTTP/1.1 "+refusal+"\r\n\r\n")
		return false
	}
	_, err := io.WriteString(c, "HTTP/1.1 200 OK\r\n\r\n")
	return err == nil
}
