package simhost

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"
)

// ThinLink is 32 kbit/s, in bytes a second.
const ThinLink = 32_000 / 8

const packetBytes = 1400

// Conditions are the state of a link.
type Conditions struct {
	Delay   time.Duration // each way
	Rate    int           // bytes a second each way, shared by all connections; 0 has no limit
	Loss    float64       // the chance that a packet breaks its connection, with or without a reset
	Silent  bool          // nothing gets through, and nothing says so
	Refused bool          // nothing listens
}

func (c Conditions) String() string {
	text := fmt.Sprint("a delay of ", c.Delay)
	if c.Rate > 0 {
		text += fmt.Sprintf(", %d bytes a second", c.Rate)
	}
	if c.Loss > 0 {
		text += fmt.Sprint(", a loss of ", c.Loss)
	}
	if c.Silent {
		text += ", silence"
	}
	if c.Refused {
		text += ", no listener"
	}
	return text
}

// Takes is the time that so many bytes need to go one way, without the delay.
func (c Conditions) Takes(bytes int) time.Duration {
	if c.Rate == 0 {
		return 0
	}
	return time.Duration(bytes) * time.Second / time.Duration(c.Rate)
}

// Link is the network between one computer and whatever it dials.
type Link struct {
	accept func(address string, c net.Conn)
	open   context.Context
	close  context.CancelFunc
	tasks  sync.WaitGroup

	mu          sync.Mutex
	dice        Dice
	conditions  Conditions
	freeAt      [2]time.Time // when each direction has sent all that it was given
	connections map[*connection]bool
}

type connection struct {
	open      context.Context
	reset     context.CancelFunc
	blackhole bool // what is sent vanishes
}

// NewLink makes a link. It calls accept, in a new goroutine, with the far end of
// each connection.
func NewLink(dice Dice, conditions Conditions, accept func(address string, c net.Conn)) *Link {
	open, cancel := context.WithCancel(context.Background())
	return &Link{
		accept: accept, open: open, close: cancel,
		dice: dice, conditions: conditions, connections: map[*connection]bool{},
	}
}

// Close ends every connection, and waits for the link's goroutines.
func (k *Link) Close() {
	k.close()
	k.tasks.Wait()
}

// Set changes the conditions, also for the open connections.
func (k *Link) Set(c Conditions) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.conditions = c
}

// Conditions returns what was last set.
func (k *Link) Conditions() Conditions {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.conditions
}

// Reset closes the open connections at both ends.
func (k *Link) Reset() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for c := range k.connections {
		c.reset()
	}
}

// Blackhole makes the open connections drop all that is sent, as a router does
// that has forgotten them.
func (k *Link) Blackhole() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for c := range k.connections {
		c.blackhole = true
	}
}

// Dial opens a connection over the link.
func (k *Link) Dial(ctx context.Context, _, address string) (net.Conn, error) {
	const synRetry = 3 * time.Second
	for k.Conditions().Silent && k.open.Err() == nil {
		if !Sleep(ctx, synRetry) {
			return nil, ctx.Err()
		}
	}
	conditions := k.Conditions()
	if !Sleep(ctx, 2*conditions.Delay) {
		return nil, ctx.Err()
	}
	if conditions.Refused {
		return nil, errors.New("connection refused")
	}

	open, reset := context.WithCancel(k.open)
	c := &connection{open: open, reset: reset}
	k.mu.Lock()
	k.connections[c] = true
	k.mu.Unlock()

	dialer, near := net.Pipe()
	far, acceptor := net.Pipe()
	k.tasks.Go(func() { k.relay(c, near, far) })
	k.tasks.Go(func() { k.accept(address, acceptor) })
	return dialer, nil
}

// relay carries both directions of a connection until it ends.
func (k *Link) relay(c *connection, near, far net.Conn) {
	context.AfterFunc(c.open, func() {
		near.Close()
		far.Close()
	})
	var directions sync.WaitGroup
	directions.Go(func() { k.carry(c, 0, near, far) })
	directions.Go(func() { k.carry(c, 1, far, near) })
	directions.Wait()

	c.reset()
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.connections, c)
}

type packet struct {
	data            []byte // nil closes the connection
	leaves, arrives time.Time
}

// carry moves one direction of a connection. As with a socket, what was written
// before a close is still sent.
func (k *Link) carry(c *connection, direction int, from, to net.Conn) {
	inFlight := make(chan packet, 64)
	send := func(data []byte) {
		p, ok := k.schedule(c, direction, data)
		if ok && Sleep(c.open, time.Until(p.leaves)) {
			inFlight <- p
		}
	}
	go func() {
		defer close(inFlight)
		for data := range buffered(from) {
			send(data)
		}
		send(nil)
	}()

	for p := range inFlight {
		Sleep(c.open, time.Until(p.arrives))
		if p.data == nil {
			to.Close()
		} else {
			_, _ = to.Write(p.data) // the other end may have gone
		}
	}
}

// schedule gives a packet its turn on the link. It returns false if the packet is lost.
func (k *Link) schedule(c *connection, direction int, data []byte) (packet, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	lost := k.conditions.Loss > 0 && k.dice.Chance(k.conditions.Loss)
	if lost || k.conditions.Silent {
		c.blackhole = true
	}
	if lost && k.dice.Chance(0.7) {
		c.reset()
	}
	if c.blackhole {
		return packet{}, false
	}

	leaves := time.Now()
	if k.conditions.Rate > 0 {
		if k.freeAt[direction].After(leaves) {
			leaves = k.freeAt[direction]
		}
		leaves = leaves.Add(k.conditions.Takes(len(data)))
		k.freeAt[direction] = leaves
	}
	return packet{data: data, leaves: leaves, arrives: leaves.Add(k.conditions.Delay)}, true
}

// buffered yields what is written to c, and never makes the writer wait. A writer
// may hold a mutex, and virtual time stands still while a goroutine waits for one.
func buffered(c net.Conn) <-chan []byte {
	in := make(chan []byte)
	go func() {
		defer close(in)
		buffer := make([]byte, packetBytes)
		for {
			n, err := c.Read(buffer)
			if err != nil {
				return
			}
			in <- slices.Clone(buffer[:n])
		}
	}()
	out := make(chan []byte)
	go forward(in, out)
	return out
}

// forward copies in to out through a queue without a limit, and then closes out.
func forward(in <-chan []byte, out chan<- []byte) {
	defer close(out)
	var queue [][]byte
	for in != nil || len(queue) > 0 {
		var ready chan<- []byte // nil, and so never chosen, while the queue is empty
		var first []byte
		if len(queue) > 0 {
			ready = out
			first = queue[0]
		}
		select {
		case ready <- first:
			queue = queue[1:]
		case data, open := <-in:
			if open {
				queue = append(queue, data)
			} else {
				in = nil
			}
		}
	}
}
