package main

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// link is a TCP relay that stands for the network between a box and its office.
type link struct {
	listener net.Listener
	office   string        // its address
	delay    time.Duration // each way
	rate     int           // bytes a second each way; 0 has no limit

	bytes atomic.Int64 // relayed, both ways

	mu            sync.Mutex
	outage        outage
	conns         map[*net.TCPConn]bool // the box's that are open, and whether each still works
	closedPackets int                   // of those that are closed
}

// outage is how a link is down.
type outage string

const (
	noOutage outage = ""
	refusing outage = "refusing connections"
	silent   outage = "silent"
)

func newLink(office string, delay time.Duration, rate int) *link {
	k := &link{
		listener: must(net.Listen("tcp", "127.0.0.1:0")),
		office:   office, delay: delay, rate: rate, conns: map[*net.TCPConn]bool{},
	}
	go func() {
		for {
			conn, err := k.listener.Accept()
			if err != nil {
				return
			}
			go k.relay(conn.(*net.TCPConn))
		}
	}()
	return k
}

func (k *link) url() string { return "http://" + k.listener.Addr().String() }

// setOutage takes the link down, or brings it back. A connection that has met an outage stays dead.
func (k *link) setOutage(o outage) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.outage = o
	for conn := range k.conns {
		if o != noOutage {
			k.conns[conn] = false
		}
		if o == refusing {
			conn.Close()
		}
	}
}

func (k *link) relay(box *net.TCPConn) {
	defer box.Close()
	if !k.admit(box) {
		return
	}
	defer k.forget(box)
	office, err := net.Dial("tcp", k.office)
	if err != nil {
		return
	}
	defer office.Close()
	time.Sleep(2 * k.delay) // for TCP's handshake
	go func() {
		k.carry(box, office, box)
		if k.works(box) {
			_ = box.CloseWrite()
		}
	}()
	k.carry(box, box, office)
}

func (k *link) admit(box *net.TCPConn) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.outage == refusing {
		return false
	}
	k.conns[box] = k.outage == noOutage
	return true
}

func (k *link) forget(box *net.TCPConn) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.closedPackets += segments(box)
	delete(k.conns, box)
}

func (k *link) works(box *net.TCPConn) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.conns[box]
}

// carry moves one direction of a box's connection, until from is closed.
func (k *link) carry(box *net.TCPConn, from, to net.Conn) {
	type packet struct {
		data    []byte
		arrives time.Time
	}
	inFlight := make(chan packet, 4096)
	go func() {
		defer close(inFlight)
		for {
			data := make([]byte, 1400)
			n, err := from.Read(data)
			if err != nil {
				return
			}
			if k.rate > 0 {
				time.Sleep(time.Duration(n) * time.Second / time.Duration(k.rate))
			}
			inFlight <- packet{data[:n], time.Now().Add(k.delay)}
		}
	}()
	for p := range inFlight {
		time.Sleep(time.Until(p.arrives))
		if k.works(box) {
			k.bytes.Add(int64(len(p.data)))
			_, _ = to.Write(p.data) // the other end may have gone
		}
	}
}

// traffic is the bytes so far, with the headers of every packet that the kernel
// has counted, acknowledgements and keep-alives among them.
func (k *link) traffic() float64 {
	const headerBytes = 52 // IPv4, and TCP with timestamps
	k.mu.Lock()
	defer k.mu.Unlock()
	packets := k.closedPackets
	for conn := range k.conns {
		packets += segments(conn)
	}
	return float64(k.bytes.Load()) + float64(packets*headerBytes)
}

// segments counts a connection's packets, both ways. It is 0 once that is closed.
func segments(conn *net.TCPConn) int {
	count := 0
	_ = must(conn.SyscallConn()).Control(func(fd uintptr) {
		info := must(unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO))
		count = int(info.Segs_in + info.Segs_out)
	})
	return count
}
