package sim

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"orderd/internal/testutil/simhost"
)

// fate is what the receiver does with an object's events, until it is mended.
type fate string

const (
	welcome   fate = "welcome"
	refused   fate = "refused"
	hangs     fate = "no answer"
	busy      fate = "busy"      // 503
	postponed fate = "postponed" // 503, with a Retry-After of postponement
)

const postponement = 10 * time.Minute

// mood is how the receiver treats all events.
type mood struct {
	status     int           // what it answers to everything, if not 0
	retryAfter time.Duration // with that status
	portal     bool          // a web page answers in its place
	proxy      string        // the status line with which the proxy refuses to connect

	work     time.Duration // for each event
	workers  int           // 0 has no limit
	turnAway bool          // with 503 while every worker is taken; or else requests queue

	allow func() bool // a rate limit
}

func (m mood) String() string {
	return describe(fmt.Sprint("status ", cmp.Or(m.status, http.StatusOK)), map[string]bool{
		fmt.Sprint("Retry-After ", m.retryAfter): m.retryAfter > 0, "a portal": m.portal, "a rate limit": m.allow != nil,
		fmt.Sprint(m.workers, " workers of ", m.work): m.workers > 0, "no queue": m.turnAway,
		fmt.Sprintf("a proxy that says %q", m.proxy): m.proxy != "",
	})
}

// receiver is the program at the destination.
type receiver struct {
	*life
	url, caFile string
	listener    *simhost.Listener
	moves       atomic.Int64 // older connections lead to where it used to be

	mu      sync.Mutex
	mood    mood
	mended  bool
	working int
	freeAt  time.Time // the workers' queue
}

type movesKey struct{}

// accepted is a connection, and how often the receiver had moved when it was opened.
type accepted struct {
	net.Conn
	moves int64
}

func newReceiver(l *life, dir string) *receiver {
	r := &receiver{life: l, url: "http://hq.test/shop", listener: simhost.NewListener(l.ended)}
	server := &http.Server{Handler: r, ErrorLog: log.New(io.Discard, "", 0), Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.ConnContext = func(ctx context.Context, c net.Conn) context.Context {
		if secure, ok := c.(*tls.Conn); ok {
			c = secure.NetConn()
		}
		return context.WithValue(ctx, movesKey{}, c.(accepted).moves)
	}
	if l.dice.Chance(0.3) {
		r.url, r.caFile = "https://hq.test/shop", filepath.Join(dir, "ca.pem")
		server.TLSConfig = r.certify()
		server.Protocols.SetHTTP2(l.dice.Chance(0.5))
		l.tasks.Go(func() { _ = server.ServeTLS(r.listener, "", "") })
	} else {
		l.tasks.Go(func() { _ = server.Serve(r.listener) })
	}
	return r
}

func (r *receiver) certify() *tls.Config {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{DNSNames: []string{"hq.test"}, NotAfter: time.Now().AddDate(1, 0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	r.Must(err)
	r.Must(os.WriteFile(r.caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	return &tls.Config{
		Certificates:     []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		CurvePreferences: []tls.CurveID{tls.X25519}, // the quickest
	}
}

func (r *receiver) set(m mood) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.mood = m
}

func (r *receiver) mend(mended bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.mended = mended
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	r.judge.requested()
	body, err := io.ReadAll(req.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	e := r.judge.saw(req.Header.Get("Webhook-Id"), body)
	moved := req.Context().Value(movesKey{}).(int64) < r.moves.Load()
	r.mu.Lock()
	m, f := r.mood, e.object.fate
	if r.mended {
		f = welcome
	}
	limited := m.allow != nil && !m.allow()
	r.mu.Unlock()

	status, retryAfter := http.StatusOK, time.Duration(0)
	switch {
	case m.portal:
		fmt.Fprint(w, "<!DOCTYPE html><html><body>Sign in to use this network</body></html>")
		return
	case m.status != 0:
		status, retryAfter = m.status, m.retryAfter
	case limited:
		status, retryAfter = http.StatusTooManyRequests, m.retryAfter
	case moved, f == busy, !r.work(m):
		status = http.StatusServiceUnavailable
	case f == postponed:
		status, retryAfter = http.StatusServiceUnavailable, postponement
	case f == refused:
		status = http.StatusUnprocessableEntity
	case f == hangs:
		simhost.Sleep(req.Context(), time.Hour)
		panic(http.ErrAbortHandler)
	}
	r.judge.answered(e, status, retryAfter)
	if retryAfter > 0 {
		w.Header().Set("Retry-After", fmt.Sprint(int(retryAfter.Seconds())))
	}
	w.WriteHeader(status)
	fmt.Fprintf(w, "%s %s", http.StatusText(status), e.id)
}

// work takes a worker for an event, and is false if there is none. As in most
// servers, the work is done even if the caller has gone.
func (r *receiver) work(m mood) bool {
	r.mu.Lock()
	done := time.Now().Add(m.work)
	switch {
	case m.turnAway && r.working >= m.workers:
		r.mu.Unlock()
		return false
	case m.workers > 0 && !m.turnAway:
		if time.Now().After(r.freeAt) {
			r.freeAt = time.Now()
		}
		r.freeAt = r.freeAt.Add(m.work / time.Duration(m.workers))
		done = r.freeAt
	}
	r.working++
	r.mu.Unlock()
	simhost.Sleep(r.ended, time.Until(done))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.working--
	return true
}

// bucket lets a request through at each interval, and saves up to burst of them.
func bucket(interval time.Duration, burst int) func() bool {
	tokens, at := float64(burst), time.Now()
	return func() bool {
		tokens, at = min(float64(burst), tokens+float64(time.Since(at))/float64(interval)), time.Now()
		if tokens < 1 {
			return false
		}
		tokens--
		return true
	}
}

// quota lets burst requests through in each period of burst intervals.
func quota(interval time.Duration, burst int) func() bool {
	start, period, used := time.Now(), time.Duration(0), 0
	return func() bool {
		if now := time.Since(start) / (interval * time.Duration(burst)); now != period {
			period, used = now, 0
		}
		used++
		return used <= burst
	}
}
