package web

import (
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"orderd/internal/host"
	"orderd/internal/problem"
)

func TestEachTimeoutEndsAStalledConnection(t *testing.T) {
	const short, long = 100 * time.Millisecond, time.Hour
	const head = "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n"
	for name, c := range map[string]struct {
		timeouts   Timeouts
		send, want string
	}{
		"header": {Timeouts{short, long, long, long, long}, "POST / HTTP/1.1\r\n", ""},
		"body":   {Timeouts{long, short, long, long, long}, head + "{", "503 Service Unavailable"},
		"write":  {Timeouts{long, long, short, long, long}, "GET /endless HTTP/1.1\r\nHost: x\r\n\r\n", "200 OK"},
		"idle":   {Timeouts{long, long, long, short, long}, head + "{}", "200 OK"},
		"size":   {Timeouts{long, long, long, long, long}, "GET / HTTP/1.1\r\nX: " + strings.Repeat("x", maxHeaderBytes+5000), "431"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			conn := dialNewServer(t, c.timeouts)
			if _, err := io.WriteString(conn, c.send); err != nil {
				t.Fatal(err)
			}
			first := make([]byte, 100)
			n, _ := conn.Read(first)
			if _, err := io.Copy(io.Discard, conn); err != nil || !strings.Contains(string(first[:n]), c.want) {
				t.Errorf("got %q and then %v, want %q and then the end", first[:n], err, c.want)
			}
		})
	}
}

func dialNewServer(t *testing.T, timeouts Timeouts) net.Conn {
	conn, err := net.Dial("tcp", startServer(t, loopback(), timeouts))
	if err != nil {
		t.Fatal(err)
	}
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func loopback() Address { return Address{network: "tcp", address: "127.0.0.1:0"} }

// startServer serves a handler that only reads the body, and returns its address.
func startServer(t *testing.T, a Address, timeouts Timeouts) string {
	l, err := a.Listen(host.Real())
	if err != nil {
		t.Fatal(err)
	}
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := NewCall(w, r, "")
		_, err := c.readBody()
		if p, ok := errors.AsType[*problem.Problem](err); ok {
			c.Fail(p, nil)
		}
		if r.URL.Path == "/until-the-end" {
			<-r.Context().Done()
		}
		for r.URL.Path == "/endless" && err == nil {
			_, err = w.Write(make([]byte, 1<<16))
		}
	})
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- Serve(ctx, l, handler, timeouts, log.New(io.Discard, "", 0)) }()
	t.Cleanup(func() {
		stop()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
	})
	return l.Addr().String()
}
