package sim

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

const (
	packetBytes  = 1400
	thinLink     = 32_000 / 8 // bytes a second
	proxyAddress = "proxy.test:3128"
)

// weather is the state of the link.
type weather struct {
	delay   time.Duration // each way
	rate    int           // bytes a second each way, shared by all connections; 0 has no limit
	loss    float64       // the chance that a packet breaks its connection, loudly or not
	silent  bool          // nothing gets through, and nothing says so
	refused bool          // nothing listens
	proxy   string        // the status line with which the proxy refuses to connect
}

func (w weather) String() string {
	return describe(fmt.Sprint("a delay of ", w.delay), map[string]bool{
		fmt.Sprint(w.rate, " bytes a second"): w.rate > 0, fmt.Sprint("a loss of ", w.loss): w.loss > 0,
		"silence": w.silent, "no listener": w.refused, fmt.Sprintf("a proxy that says %q", w.proxy): w.proxy != "",
	})
}

// takes is the time in which so many bytes go one way.
func (w weather) takes(bytes int) time.Duration {
	if w.rate == 0 {
		return 0
	}
	return time.Duration(bytes) * time.Second / time.Duration(w.rate)
}

// link is the network between the box and the receiver.
type link struct {
	*life
	usual weather

	mu     sync.Mutex
	luck   dice
	now    weather
	freeAt [2]time.Time // each way
	routes []*route
}

// route is one connection over the link.
type route struct {
	cut  context.CancelFunc
	dead bool // it swallows what is sent
	old  bool // it leads to where the receiver used to be
}

func newLink(l *life, luck dice) *link {
	usual := oneOf(l.dice,
		weather{delay: time.Millisecond}, weather{delay: 50 * time.Millisecond}, weather{delay: 50 * time.Millisecond},
		weather{delay: 400 * time.Millisecond}, weather{delay: 50 * time.Millisecond, rate: thinLink})
	return &link{life: l, luck: luck, usual: usual, now: usual}
}

func (k *link) set(w weather) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.now = w
}

func (k *link) weather() weather {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.now
}

// each changes the connections that are open.
func (k *link) each(change func(*route)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, r := range k.routes {
		change(r)
	}
}

// dial is the box's.
func (k *link) dial(ctx context.Context, _, address string) (net.Conn, error) {
	for k.weather().silent && sleep(ctx, 3*time.Second) && k.ended.Err() == nil { //nolint:revive // as TCP repeats its first packet
	}
	w := k.weather()
	if !sleep(ctx, 2*w.delay) {
		return nil, ctx.Err()
	} else if w.refused {
		return nil, errors.New("connection refused")
	}
	open, cut := context.WithCancel(k.ended)
	r := &route{cut: cut}
	k.mu.Lock()
	k.routes = append(k.routes, r)
	k.mu.Unlock()
	box, near := net.Pipe()
	far, receiver := net.Pipe()
	k.tasks.Go(func() {
		var ways sync.WaitGroup
		ways.Go(func() { k.carry(open, r, 0, near, far) })
		ways.Go(func() { k.carry(open, r, 1, far, near) })
		defer context.AfterFunc(open, func() { near.Close(); far.Close() })()
		ways.Wait()
		k.mu.Lock()
		defer k.mu.Unlock()
		k.routes = slices.DeleteFunc(k.routes, func(other *route) bool { return other == r })
		near.Close()
		far.Close()
		cut()
	})
	k.tasks.Go(func() {
		if address != proxyAddress || k.tunnel(receiver) {
			k.receiver.accept(receiver, r)
		} else {
			receiver.Close()
		}
	})
	return box, nil
}

// tunnel is the proxy: it answers a CONNECT, and says whether that was granted.
func (k *link) tunnel(c net.Conn) bool {
	if _, err := http.ReadRequest(bufio.NewReader(c)); err != nil {
		return false
	}
	status := k.weather().proxy
	if status == "" {
		status = "200 OK"
	}
	_, err := io.WriteString(c, "HTTP/1.1 "+status+"\r\n\r\n")
	return err == nil && status == "200 OK"
}

type packet struct {
	data    []byte // nil closes
	arrives time.Time
}

// carry moves one way of a connection. As with a socket, what was written is
// still sent after a close.
func (k *link) carry(open context.Context, r *route, way int, from, to net.Conn) {
	written, sent := buffered(from), make(chan packet, 64)
	go func() {
		defer close(sent)
		for more := true; more; {
			var data []byte
			data, more = <-written
			if left, delay, ok := k.send(r, way, len(data)); ok && sleep(open, time.Until(left)) {
				sent <- packet{data, left.Add(delay)}
			}
		}
	}()
	for p := range sent {
		if sleep(open, time.Until(p.arrives)); p.data == nil {
			to.Close()
		} else {
			_, _ = to.Write(p.data) // the other end may have gone
		}
	}
}

// buffered yields what is written to c, and never makes the writer wait. That may
// hold a mutex, and virtual time stands still while another waits for one.
func buffered(c net.Conn) <-chan []byte {
	in, out := make(chan []byte), make(chan []byte)
	go func() {
		defer close(in)
		for buffer := make([]byte, packetBytes); ; {
			n, err := c.Read(buffer)
			if err != nil {
				return
			}
			in <- slices.Clone(buffer[:n])
		}
	}()
	go func() {
		defer close(out)
		var queue [][]byte
		for more := in; more != nil || len(queue) > 0; {
			to, first := out, []byte(nil)
			if len(queue) == 0 {
				to = nil
			} else {
				first = queue[0]
			}
			select {
			case to <- first:
				queue = queue[1:]
			case data, open := <-more:
				if !open {
					more = nil
				} else {
					queue = append(queue, data)
				}
			}
		}
	}()
	return out
}

// send takes the link for one packet, and says when it has left.
func (k *link) send(r *route, way, bytes int) (left time.Time, delay time.Duration, ok bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if lost := k.now.loss > 0 && k.luck.chance(k.now.loss); lost || k.now.silent {
		if r.dead = true; lost && k.luck.chance(0.7) {
			r.cut()
		}
	}
	if r.dead {
		return left, 0, false
	}
	if left = time.Now(); k.now.rate > 0 {
		if k.freeAt[way].After(left) {
			left = k.freeAt[way]
		}
		left = left.Add(k.now.takes(bytes))
		k.freeAt[way] = left
	}
	return left, k.now.delay, true
}

// listener hands over connections that are in memory.
type listener struct {
	conns  chan net.Conn
	open   context.Context
	cancel context.CancelFunc
}

func newListener(ctx context.Context) *listener {
	open, cancel := context.WithCancel(ctx)
	return &listener{make(chan net.Conn), open, cancel}
}

func (l *listener) offer(c net.Conn) {
	select {
	case l.conns <- c:
	case <-l.open.Done():
		c.Close()
	}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error   { l.cancel(); return nil }
func (l *listener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 8080} }
