package web

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const (
	wholeGet   = "GET / HTTP/1.1\r\nHost: x\r\n\r\n"
	postHeader = "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n"
)

// link is a connection to a server, with or without TLS.
type link struct {
	net.Conn
	tcp *net.TCPConn
}

// onEachLink runs a test without TLS and with it. dial may be called from any goroutine.
func onEachLink(t *testing.T, timeouts Timeouts, test func(t *testing.T, dial func() (link, error))) {
	donor := httptest.NewTLSServer(nil) // of a certificate for loopback, and a client that trusts it
	donor.Close()
	trust := donor.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	trust.ServerName, trust.CurvePreferences = "127.0.0.1", []tls.CurveID{tls.X25519}
	secure := loopback()
	secure.certificate = new(certificate)
	secure.certificate.current.Store(&donor.TLS.Certificates[0])
	for name, address := range map[string]Address{"plain": loopback(), "tls": secure} {
		t.Run(name, func(t *testing.T) {
			addr := startServer(t, address, timeouts)
			test(t, func() (link, error) {
				conn, err := net.Dial("tcp", addr)
				if err != nil {
					return link{}, err
				}
				_ = conn.SetDeadline(time.Now().Add(time.Minute))
				if address.certificate != nil {
					return link{tls.Client(conn, trust), conn.(*net.TCPConn)}, nil
				}
				return link{conn, conn.(*net.TCPConn)}, nil
			})
		})
	}
}

// statuses reads until the connection ends, and lists the answers' statuses.
func statuses(t *testing.T, conn net.Conn) string {
	text, err := io.ReadAll(conn)
	if timeout, ok := err.(net.Error); ok && timeout.Timeout() { //nolint:errorlint // only the connection's own
		t.Errorf("the connection stayed open after %q", text)
	}
	var found []string
	for _, match := range regexp.MustCompile(`HTTP/1.1 (\d+)`).FindAllSubmatch(text, -1) {
		found = append(found, string(match[1]))
	}
	return strings.Join(found, " ")
}

// cutAtEveryByte sends each beginning of a header, on a new connection, on one
// that has been answered, and right behind another request. It then calls cut.
func cutAtEveryByte(t *testing.T, dial func() (link, error), cut func(link)) {
	var all sync.WaitGroup
	for n := range len(postHeader) {
		for _, way := range []string{"new", "kept alive", "pipelined"} {
			all.Go(func() {
				conn, err := dial()
				if err != nil {
					t.Error(err)
					return
				}
				defer conn.Close()
				// On a slow machine even the whole request may be too late. That
				// closes the connection too, so errors are no news here.
				send := postHeader[:n]
				switch way {
				case "kept alive":
					_, _ = io.WriteString(conn, wholeGet)
					_, _ = conn.Read(make([]byte, 1024))
				case "pipelined":
					send = wholeGet + send
				}
				_, _ = io.WriteString(conn, send)
				cut(conn)
				if got := statuses(t, conn); got != "" && (way != "pipelined" || got != "200") {
					t.Errorf("%s, cut after %q: got %s, want the end", way, postHeader[:n], got)
				}
			})
		}
	}
	all.Wait()
}

func TestAHeaderThatStallsAtAnyByteIsNotRefused(t *testing.T) {
	t.Parallel()
	const short, long = 700 * time.Millisecond, time.Hour
	onEachLink(t, Timeouts{short, long, long, short, long}, func(t *testing.T, dial func() (link, error)) {
		cutAtEveryByte(t, dial, func(link) {})
	})
}

func TestAHeaderThatBreaksOffAtAnyByteIsNotRefused(t *testing.T) {
	onEachLink(t, DefaultTimeouts(), func(t *testing.T, dial func() (link, error)) {
		cutAtEveryByte(t, dial, func(l link) { _ = l.tcp.CloseWrite() })
	})
}

func TestAHeaderIsNotRefusedIfItBrokeOffDuringTheRequestBefore(t *testing.T) {
	onEachLink(t, DefaultTimeouts(), func(t *testing.T, dial func() (link, error)) {
		conn, err := dial()
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, "GET /until-the-end HTTP/1.1\r\nHost: x\r\n\r\nPOST / HT")
		_ = conn.tcp.CloseWrite()
		if got := statuses(t, conn); got != "200" {
			t.Errorf("got %q, want 200 and the end", got)
		}
	})
}

func TestAWholeHeaderIsAnsweredAlthoughItsSenderHasFinished(t *testing.T) {
	onEachLink(t, DefaultTimeouts(), func(t *testing.T, dial func() (link, error)) {
		for send, want := range map[string]string{
			wholeGet: "200", postHeader + "{}": "200", wholeGet + postHeader + "{}" + wholeGet: "200 200 200",
			"nonsense\r\n\r\n": "400", wholeGet + "GET / HTTP/1.1\r\nno colon\r\n\r\n": "200 400",
		} {
			conn, err := dial()
			if err != nil {
				t.Fatal(err)
			}
			_, _ = io.WriteString(conn, send)
			_ = conn.tcp.CloseWrite()
			if got := statuses(t, conn); got != want {
				t.Errorf("%q: got %q, want %q", send, got, want)
			}
			conn.Close()
		}
	})
}

// eager is a listener at which a caller is always waiting.
type eager struct{ net.Listener }

func (eager) Accept() (net.Conn, error) { conn, _ := net.Pipe(); return conn, nil }
func (eager) Close() error              { return nil }

func TestAConnectionBeyondTheLimitWaitsForAPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, accepted := newListener(eager{}, 2), make(chan net.Conn, 10)
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				accepted <- conn
			}
		}()
		defer l.Close() // which must release the waiting Accept, or the test cannot end
		for range 3 {
			if synctest.Wait(); len(accepted) != 2 {
				t.Fatalf("%d are open, want 2", len(accepted))
			}
			conn := <-accepted
			conn.Close()
			conn.Close() // frees no second place
		}
	})
}
