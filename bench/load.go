package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"syscall"
	"time"
)

const body = `{"instrument":"US0378331005","side":"buy","amount":"100.00","currency":"EUR"}`

// workload is a closed loop: each connection sends its next request when it has
// the answer to the last.
type workload struct {
	name        string
	connections int
	keys        int  // to cycle through; 0 makes every key a new, random one
	orderedKeys bool // new keys start with the time, as a UUIDv7 does
	duration    time.Duration
	requests    int // if set, it ends after these instead
}

type result struct {
	requests       int
	rate, p50, p99 float64 // a second; milliseconds
}

// connection is a socket with one request under way.
type connection struct {
	fd     int
	sentAt time.Time
	answer []byte
}

// run is one epoll loop with HTTP written by hand, as in wrk. The load shares its
// cores with the server, so what it spends is taken from the fastest server.
func (w workload) run(s *server) result {
	head := fmt.Sprintf("POST /orders HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: %d\r\n"+
		"Authorization: Bearer %s\r\n%s: ", len(body), s.token, s.keyHeader)
	request, sent := []byte(head), 0
	send := func(c *connection) {
		high, low := rand.Uint64(), rand.Uint64()
		if w.orderedKeys {
			high = uint64(time.Now().UnixMilli())<<16 | 0x7000 | high&0xfff
		}
		if sent++; w.keys > 0 {
			high, low = 0, uint64(sent%w.keys)
		}
		request = fmt.Appendf(request[:len(head)], "%08x-%04x-%04x-%04x-%012x\r\n\r\n"+body,
			high>>32, uint16(high>>16), uint16(high), low>>48, low&(1<<48-1))
		c.sentAt, c.answer = time.Now(), c.answer[:0]
		must(syscall.Write(c.fd, request))
	}

	poll, connections := dialAll(s.addr, w.connections)
	defer syscall.Close(poll)
	start := time.Now()
	for _, c := range connections {
		defer syscall.Close(c.fd)
		send(c)
	}
	var latencies []time.Duration
	ready, buffer := make([]syscall.EpollEvent, w.connections), make([]byte, 4096)
	for len(latencies) < sent {
		n, err := syscall.EpollWait(poll, ready, 60_000)
		if errors.Is(err, syscall.EINTR) {
			continue
		}
		for _, event := range ready[:some(n, err)] {
			c := connections[event.Fd]
			if c.answer = append(c.answer, buffer[:some(syscall.Read(c.fd, buffer))]...); !created(c.answer) {
				continue
			}
			latencies = append(latencies, time.Since(c.sentAt))
			if sent != w.requests && time.Since(start) < w.duration {
				send(c)
			}
		}
	}
	took := time.Since(start)
	slices.Sort(latencies)
	percentile := func(p int) float64 { return latencies[sent*p/100].Seconds() * 1000 }
	return result{sent, float64(sent) / took.Seconds(), percentile(50), percentile(99)}
}

func dialAll(addr string, n int) (poll int, connections []*connection) {
	poll, to := must(syscall.EpollCreate1(syscall.EPOLL_CLOEXEC)), must(net.ResolveTCPAddr("tcp", addr))
	for i := range n {
		fd := must(syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0))
		check(syscall.Connect(fd, &syscall.SockaddrInet4{Port: to.Port, Addr: [4]byte(to.IP.To4())}))
		check(syscall.EpollCtl(poll, syscall.EPOLL_CTL_ADD, fd, &syscall.EpollEvent{Events: syscall.EPOLLIN, Fd: int32(i)}))
		connections = append(connections, &connection{fd: fd})
	}
	return poll, connections
}

func some(n int, err error) int {
	if must(n, err) == 0 {
		panic("the server has hung up, or is silent")
	}
	return n
}

// created says whether the answer is whole. Any but a 201 ends the benchmark, so
// that no refusal counts as speed.
func created(answer []byte) bool {
	header, content, whole := bytes.Cut(answer, []byte("\r\n\r\n"))
	if !whole {
		return false
	}
	if !bytes.HasPrefix(header, []byte("HTTP/1.1 201")) {
		panic("the server answered " + string(answer))
	}
	_, length, _ := bytes.Cut(header, []byte("Content-Length: "))
	length, _, _ = bytes.Cut(length, []byte("\r"))
	return len(content) >= must(strconv.Atoi(string(length)))
}
