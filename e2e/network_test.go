//go:build unix

package e2e

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-retryablehttp"

	"orderd/internal/testutil/apitest"
)

type fault int

const (
	dropResponse fault = iota
	dropRequest
	delay     // the request arrives after its sender has given up
	duplicate // it arrives twice at once
	none
)

// badLink is a proxy to s. faultFor says what it does to a key's nth attempt.
// It returns its URL, and a function that waits for all that is in transit.
func badLink(t *testing.T, s *server, faultFor func(key string, attempt int) fault) (url string, drain func()) {
	var mu sync.Mutex
	attempts := map[string]int{}
	var inTransit sync.WaitGroup
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		key, upstream := r.Header.Get("Idempotency-Key"), s.client
		upstream.Token = strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		forward := func() apitest.Answer { return upstream.Post(r.URL.Path, key, string(body)) }
		mu.Lock()
		attempt := attempts[key]
		attempts[key]++
		mu.Unlock()
		switch faultFor(key, attempt) {
		case dropResponse:
			forward()
			panic(http.ErrAbortHandler)
		case dropRequest:
			panic(http.ErrAbortHandler)
		case delay:
			inTransit.Go(func() { time.Sleep(time.Duration(len(key)%4) * 2 * time.Millisecond); forward() })
			panic(http.ErrAbortHandler)
		case duplicate:
			inTransit.Go(func() { forward() })
		case none:
		}
		a := forward()
		maps.Copy(w.Header(), a.Header)
		w.WriteHeader(a.Status)
		_, _ = io.WriteString(w, a.Body)
	}))
	drain = func() { proxy.Close(); inTransit.Wait() }
	t.Cleanup(drain)
	return proxy.URL, drain
}

// faultsInKey reads a key's faults from its end, one digit for each attempt.
func faultsInKey(key string, attempt int) fault {
	faults := key[strings.LastIndex(key, "-")+1:]
	if attempt >= len(faults) {
		return none
	}
	return fault(faults[attempt] - '0')
}

func TestRetryingClientsOverABadLink(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	url, drain := badLink(t, s, faultsInKey)

	t.Run("Go, through every sequence of three faults", func(t *testing.T) {
		retrying := retryablehttp.NewClient()
		retrying.Logger = nil
		retrying.RetryWaitMin = time.Millisecond
		retrying.RetryWaitMax = 4 * time.Millisecond
		client := apitest.Caller{T: t, URL: url, HTTP: retrying.StandardClient(), Token: d.clientToken}
		answers := apitest.Together(4*64, func(i int) apitest.Answer {
			return d.send(client, fmt.Sprintf("go%d-%d%d%d", i, i%4, i/4%4, i/16%4))
		})
		for _, a := range answers {
			a.Want(201)
		}
	})

	// Only two, since curl waits a second before each retry.
	t.Run("curl, through every sequence of two faults", func(t *testing.T) {
		apitest.NeedProgram(t, "curl")
		answers := apitest.Together(16, func(i int) apitest.Answer {
			key := fmt.Sprintf("curl-%d%d", i%4, i/4)
			out, err := exec.Command("curl", "-sSi", "--noproxy", "*", "--retry", "5", "--retry-delay", "1", "--retry-all-errors", url+"/orders",
				"-H", "Authorization: Bearer "+d.clientToken, "-H", "Idempotency-Key: "+key, "-d", bodyFor(key)).Output()
			if err != nil {
				return apitest.Read(t, nil, err)
			}
			return d.record(key, readAnswer(t, strings.NewReader(string(out))))
		})
		for _, a := range answers {
			a.Want(201)
		}
	})
	drain()
	d.audit(s)
}

func readAnswer(t *testing.T, r io.Reader) apitest.Answer {
	res, err := http.ReadResponse(bufio.NewReader(r), nil) //nolint:bodyclose // Read closes it
	return apitest.Read(t, res, err)
}

func (d *deployment) rawHeader(key, more string) string {
	return "POST /orders HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer " + d.clientToken + "\r\nIdempotency-Key: " + key + "\r\n" + more + "\r\n\r\n"
}

func (d *deployment) rawRequest(key string) string {
	return d.rawHeader(key, fmt.Sprint("Content-Length: ", len(bodyFor(key)))) + bodyFor(key)
}

// dial connects and sends text.
func (s *server) dial(text string) *net.TCPConn {
	conn, err := net.Dial("tcp", s.addr)
	must(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	must(s.t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, text)
	must(s.t, err)
	return conn.(*net.TCPConn)
}

func TestCallersThatHangUpHarmNoOther(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	// After each byte of the request, and then at moments during its write.
	for cut := range len(d.rawRequest("k000")) + 200 {
		key := fmt.Sprintf("k%03d", cut)
		d.record(key, apitest.Answer{})
		request := d.rawRequest(key)
		conn := s.dial(request[:min(cut, len(request))])
		other := inBackground(func() apitest.Answer { return d.send(s.client, "other-"+key) })
		time.Sleep(time.Duration(cut-len(request)) * 5 * time.Microsecond)
		must(t, conn.SetLinger(cut%2-1)) // in turn, a close and a reset
		conn.Close()
		(<-other).WantFirst(201)
	}
	d.audit(s)
}

func TestSlowCallersHarmNoOther(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	slow := map[string]*net.TCPConn{}
	cut := len(d.rawRequest("k000"))
	for i := range cut { // one stalled at each byte
		key := fmt.Sprintf("k%03d", i)
		slow[key] = s.dial(d.rawRequest(key)[:i])
	}
	// Not even their own keys are held.
	for _, a := range apitest.Together(cut/2, func(i int) apitest.Answer { return d.send(s.client, fmt.Sprintf("k%03d", 2*i)) }) {
		a.WantFirst(201)
	}
	for i := range cut {
		key := fmt.Sprintf("k%03d", i)
		_, err := io.WriteString(slow[key], d.rawRequest(key)[i:])
		must(t, err)
		d.record(key, readAnswer(t, slow[key])).Want(201)
	}
	d.audit(s)
}

func (s *server) peakKiB() int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	if err != nil {
		s.t.Skipf("cannot read a process's memory here: %v", err)
	}
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	must(s.t, err)
	return kib
}

func TestHugeBodiesAreRefusedAtOnceInFlatMemory(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	d.send(s.client, "warm").Want(201)
	before := s.peakKiB()

	// The answer comes without a byte of the body having been sent.
	readAnswer(t, s.dial(d.rawHeader("k", "Content-Length: 100000000"))).WantProblem(413, "body_too_large")

	conn := s.dial(d.rawHeader("k", "Transfer-Encoding: chunked"))
	sent := make(chan int)
	go func() {
		megabytes := 0
		for chunk := "f4240\r\n" + strings.Repeat(" ", 1e6) + "\r\n"; megabytes < 100; megabytes++ {
			if _, err := io.WriteString(conn, chunk); err != nil {
				break
			}
		}
		sent <- megabytes
	}()
	readAnswer(t, conn).WantProblem(413, "body_too_large")
	if <-sent == 100 {
		t.Error("the server read the whole body")
	}

	s.client.Post("/orders", "k", `{"a":`+strings.Repeat("[", 10_000)+strings.Repeat("]", 10_000)+"}").WantProblem(400, "invalid_json")
	grown := s.peakKiB() - before
	if t.Logf("peak memory grew by %d KiB", grown); grown > 4<<10 {
		t.Fail()
	}
}
