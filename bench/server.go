package main

import (
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// server is orderd or a peer, running on loopback.
type server struct {
	cmd                   *exec.Cmd
	addr, keyHeader       string
	token, operatorsToken string
}

func (b *bench) start(name, db string, flags ...string) *server {
	s := &server{addr: freeAddr(), keyHeader: "Idempotency-Key", token: "token"}
	flags = append(flags, "--addr", s.addr, "--db", db)
	if strings.HasPrefix(name, "orderd") {
		s.cmd = exec.Command(b.path(name), flags...)
		s.token = output(b.path("orderd"), "token", "add", "--db", db, "bench")
		s.operatorsToken = output(b.path("orderd"), "token", "add", "--db", db, "--operator", "ops")
	} else {
		s.cmd = exec.Command(b.path("peers"), append(flags, "--peer", name)...)
	}
	if b.wrapper != nil {
		s.cmd = exec.Command(b.wrapper[0], slices.Concat(b.wrapper[1:], s.cmd.Args)...)
	}
	if strings.HasPrefix(name, "fiber") {
		s.keyHeader = "X-Idempotency-Key"
	}
	log := must(os.Create(b.path("log")))
	defer log.Close()
	s.cmd.Stderr = log
	syscall.Sync() // so that it does not pay for the last one's writes
	check(s.cmd.Start())
	b.running = s
	for range 1000 {
		if conn, err := net.Dial("tcp", s.addr); err == nil {
			check(conn.Close())
			return s
		}
		time.Sleep(10 * time.Millisecond)
	}
	panic(fmt.Sprintf("%s did not start: %s", name, must(os.ReadFile(b.path("log")))))
}

func freeAddr() string {
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	defer free.Close()
	return free.Addr().String()
}

// deadURL is that of a receiver that has stopped.
func deadURL() string { return "http://" + freeAddr() }

func (s *server) stop() {
	if s != nil && s.cmd.ProcessState == nil {
		check(s.cmd.Process.Signal(syscall.SIGTERM))
		_ = s.cmd.Wait() // a peer dies of the signal
	}
}

// memory is VmRSS (now) or VmHWM (the peak), in MiB.
func (s *server) memory(field string) float64 {
	return number(field+`:\s*(\d+)`, must(os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid)))) / 1024
}

// call sends one request, which must succeed.
func (s *server) call(method, path, token, body string) []byte {
	req := must(http.NewRequest(method, "http://"+s.addr+path, strings.NewReader(body)))
	req.Header.Set("Authorization", "Bearer "+token)
	req.Header.Set("Idempotency-Key", rand.Text())
	res := must(http.DefaultClient.Do(req)) //nolint:bodyclose // it is, below
	defer res.Body.Close()
	text := must(io.ReadAll(res.Body))
	if res.StatusCode/100 != 2 {
		panic(fmt.Sprintf("%s %s: %s", method, path, text))
	}
	return text
}

// counts returns how many keys orderd has made and swept.
func (s *server) counts() (made, swept float64) {
	text := s.call(http.MethodGet, "/metrics", s.operatorsToken, "")
	return number(`route="/orders",outcome="created"\} (\d+)`, text), number(`\norderd_swept_keys_total (\S+)`, text)
}

func number(pattern string, text []byte) float64 {
	return must(strconv.ParseFloat(string(regexp.MustCompile(pattern).FindSubmatch(text)[1]), 64))
}

func (b *bench) path(name string) string { return filepath.Join(b.dir, name) }

// newFile names a database that is empty, or a copy of from.
func (b *bench) newFile(from string) string {
	check(os.RemoveAll(b.path("data")))
	check(os.Mkdir(b.path("data"), 0o700))
	file := b.path("data/orders.db")
	if from != "" {
		output("cp", from, file)
	}
	return file
}

func size(path string) float64 { return float64(must(os.Stat(path)).Size()) }

func output(command string, args ...string) string {
	var stderr strings.Builder
	cmd := exec.Command(command, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		panic(fmt.Sprintf("%s: %v: %s", command, err, &stderr))
	}
	return strings.TrimSpace(string(out))
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}
