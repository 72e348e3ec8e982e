package check

import (
	"bytes"
	"context"
	"crypto/tls"
	"net"
	"time"
)

const (
	droppedAnswers = 3
	hangUps        = 32
	blindHangUps   = 8 // without a count they can show only a blocked key
)

// dropAnswers hangs up as an answer begins to arrive, and retries. On the way
// it learns how long a request takes.
func (p *play) dropAnswers(refusesRetries bool) Finding {
	worst := pass
	var times []time.Duration
	for len(times) < droppedAnswers && (len(times) == 0 || p.goesOn(worst)) {
		worst = worse(worst, p.round(keyAfterCommit, func() Finding {
			var took time.Duration
			e := p.hangUp(false, func(conn net.Conn) {
				start := time.Now()
				_, _ = conn.Read(make([]byte, 1))
				took = time.Since(start)
			})
			times = append(times, took)
			p.sleep(took) // for the server to finish, or this would be a race
			return p.retryHangUp(e, refusesRetries)
		}))
	}
	p.latency = median(times)
	return worst
}

// hangUps hangs up in the middle of a body, and then at many moments while the
// server works.
func (p *play) hangUps() Finding {
	n := hangUps
	if p.count == nil {
		n = blindHangUps
	}
	midBody := true
	f, _ := p.interruptions("Hang-ups", n, func(moment float64) (Finding, bool) {
		before := p.objects
		e := p.hangUp(midBody, func(net.Conn) { p.waitExactly(time.Duration(moment * float64(p.latency))) })
		midBody = false
		p.sleep(p.latency) // for the server to finish, or this would be a race
		p.countNow()
		committed := p.objects > before
		return p.retryHangUp(e, p.refusesRetries()), committed
	})
	return f
}

func (p *play) retryHangUp(e Exchange, refusesRetries bool) Finding {
	if !e.HungUp {
		return unexpected
	}
	_, f := p.retry([]Exchange{e}, refusesRetries)
	if f == blockedAWhile {
		return pass // the first request may still have been at work
	}
	return f
}

// hangUp sends a fresh request, or one with half its body, waits, and resets
// the connection, so that the server's next read or write on it fails.
func (p *play) hangUp(midBody bool, wait func(net.Conn)) Exchange {
	e, req := p.request(p.fresh())
	err := func() error {
		var wire bytes.Buffer
		if err := req.Write(&wire); err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(p.ctx, requestTimeout)
		defer cancel()
		tcp, err := dial(ctx, e.URL)
		if err != nil {
			return err
		}
		defer tcp.Close()
		context.AfterFunc(ctx, func() { _ = tcp.Close() })
		_ = tcp.SetLinger(0)
		var conn net.Conn = tcp
		if req.URL.Scheme == "https" {
			conn = tls.Client(tcp, &tls.Config{ServerName: req.URL.Hostname()})
		}
		if midBody {
			wire.Truncate(wire.Len() - len(e.Body)/2)
		}
		if _, err := conn.Write(wire.Bytes()); err != nil {
			return err
		}
		wait(conn)
		return nil
	}()
	if e.HungUp, e.Error = true, "hung up"; err != nil {
		e.HungUp, e.Error = false, err.Error()
	}
	p.log = append(p.log, e)
	return e
}
