package sim

import (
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

// timestampTolerance is how old a signature may be, as in the official libraries.
const timestampTolerance = 5 * time.Minute

// receiver is the program at a destination.
type receiver struct {
	life        *life
	destination *destination
	hostname    string
	url         string
	caFile      string // empty without TLS
	listener    *simhost.Listener
	verifier    verifier

	moves     atomic.Int64 // to a new address; older connections lead to where it used to be
	checksAge atomic.Bool  // of signatures; off while a bad link may hold a request for minutes

	mu       sync.Mutex
	dice     simhost.Dice
	behavior behavior
	mended   bool // it ignores the objects' fates
}

// connection remembers how often the receiver had moved when it was opened.
type connection struct {
	net.Conn
	moves int64
}

// movesKey finds connection.moves in a request's context.
type movesKey struct{}

func newReceiver(l *life, d *destination, dir string) *receiver {
	r := &receiver{
		life:        l,
		destination: d,
		hostname:    d.name + ".test",
		listener:    simhost.NewListener(l.ended),
		dice:        simhost.NewDice(l.seed, uint64(receiverStream+d.index)),
	}
	server := &http.Server{
		Handler:     r,
		ErrorLog:    log.New(io.Discard, "", 0),
		Protocols:   new(http.Protocols),
		ConnContext: withMoves,
	}
	server.Protocols.SetHTTP1(true)
	if l.dice.Chance(0.75) {
		r.url = "http://" + r.hostname + "/shop"
		l.tasks.Go(func() { _ = server.Serve(r.listener) })
		return r
	}
	r.url = "https://" + r.hostname + "/shop"
	r.caFile = filepath.Join(dir, d.name+".pem")
	server.TLSConfig = r.selfSign()
	server.Protocols.SetHTTP2(l.dice.Chance(0.5))
	l.tasks.Go(func() { _ = server.ServeTLS(r.listener, "", "") })
	return r
}

func withMoves(ctx context.Context, c net.Conn) context.Context {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	return context.WithValue(ctx, movesKey{}, c.(connection).moves)
}

// selfSign makes the receiver's certificate, and writes it to caFile.
func (r *receiver) selfSign() *tls.Config {
	public, private, err := ed25519.GenerateKey(nil)
	r.life.Must(err)
	template := &x509.Certificate{DNSNames: []string{r.hostname}, NotAfter: time.Now().AddDate(1, 0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	r.life.Must(err)
	r.life.Must(os.WriteFile(r.caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	return &tls.Config{
		Certificates:     []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		CurvePreferences: []tls.CurveID{tls.X25519}, // the quickest
	}
}

// accept is the far end of the link: the receiver, or the proxy before it.
func (r *receiver) accept(address string, c net.Conn) {
	if address == proxyAddress && !r.tunnel(c) {
		c.Close()
		return
	}
	r.listener.Offer(connection{Conn: c, moves: r.moves.Load()})
}

func (r *receiver) set(b behavior) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.behavior = b
}

func (r *receiver) setMended(mended bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.mended = mended
}

// response is what a receiver has decided to do with a request.
type response struct {
	status     int
	retryAfter time.Duration
	at         time.Time // when its work is done
	portal     bool
	hangs      bool
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	judge := r.life.judge
	judge.noteRequest(r.destination)
	body, err := io.ReadAll(req.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	r.checkSignature(req.Header, body)
	id := req.Header.Get("Webhook-Id")
	e := judge.noteArrival(r.destination, id, body)
	if e == nil {
		panic(http.ErrAbortHandler)
	}

	moved := req.Context().Value(movesKey{}).(int64) < r.moves.Load()
	res := r.decide(e.object.fate, moved)
	if res.portal {
		fmt.Fprint(w, "<!DOCTYPE html><html><body>Sign in to use this network</body></html>")
		return
	}
	if res.hangs {
		simhost.Sleep(req.Context(), time.Hour)
		panic(http.ErrAbortHandler)
	}
	simhost.Sleep(r.life.ended, time.Until(res.at))

	judge.noteAnswer(r.destination, e, res.status, res.retryAfter)
	if res.retryAfter > 0 {
		w.Header().Set("Retry-After", fmt.Sprint(int(res.retryAfter.Seconds())))
	}
	w.WriteHeader(res.status)
	fmt.Fprintf(w, "%s %s", http.StatusText(res.status), id)
}

func (r *receiver) checkSignature(header http.Header, body []byte) {
	signedAt, err := r.verifier.verify(header, body)
	if err != nil {
		r.life.Fail("signed", "a request to %s: %v", r.hostname, err)
		return
	}
	age := time.Since(signedAt)
	if age < 0 || age > timestampTolerance && r.checksAge.Load() {
		r.life.Fail("signed", "a request to %s was signed %s ago", r.hostname, age)
	}
}

func (r *receiver) decide(f fate, moved bool) response {
	r.mu.Lock()
	defer r.mu.Unlock()
	b := r.behavior
	failure := response{status: b.status, retryAfter: b.retryAfter}
	switch {
	case b.portal:
		return response{portal: true}
	case moved:
		return response{status: http.StatusServiceUnavailable}
	case r.dice.Chance(b.failureRate):
		return failure
	case b.limit != nil && !b.limit.allow():
		return failure
	}

	res := response{status: http.StatusOK, at: time.Now()}
	if b.workers != nil {
		done, taken := b.workers.take()
		if !taken {
			return failure
		}
		res.at = done
	}
	if f != accepted && !r.mended {
		res.status = f.status
		res.retryAfter = f.retryAfter
		res.hangs = f.hangs
	}
	return res
}
