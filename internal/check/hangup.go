package check

import (
	"bytes"
	"context"
	"crypto/tls"
	"net"
	"net/http"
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
	var times []time.Duration
	dropOne := func() Finding {
		var took time.Duration
		e := p.hangUp(false, func(conn net.Conn) {
			start := time.Now()
			_, _ = conn.Read(make([]byte, 1))
			took = time.Since(start)
		})
		times = append(times, took)
		p.sleep(took) // for the server to finish, or this would be a race
		return p.retryHangUp(e, refusesRetries)
	}
	worst := pass
	for range droppedAnswers {
		worst = worse(worst, p.round(keyAfterCommit, dropOne))
		if !p.goesOn(worst) {
			break
		}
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
		delay := time.Duration(moment * float64(p.latency))
		e := p.hangUp(midBody, func(net.Conn) { p.waitExactly(delay) })
		midBody = false    // only the first is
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
	withheld := 0
	if midBody {
		withheld = len(e.Body) / 2
	}
	if err := sendAndReset(p.ctx, req, withheld, wait); err != nil {
		e.Error = err.Error()
	} else {
		e.HungUp = true
		e.Error = "hung up"
	}
	p.log = append(p.log, e)
	return e
}

// sendAndReset writes all of req but its last withheld bytes, calls wait, and resets
// the connection.
func sendAndReset(ctx context.Context, req *http.Request, withheld int, wait func(net.Conn)) error {
	var wire bytes.Buffer
	if err := req.Write(&wire); err != nil {
		return err
	}
	wire.Truncate(wire.Len() - withheld)

	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	tcp, err := dial(ctx, req.URL.Redacted())
	if err != nil {
		return err
	}
	defer tcp.Close()
	context.AfterFunc(ctx, func() { _ = tcp.Close() })
	_ = tcp.SetLinger(0) // so that Close sends a reset

	var conn net.Conn = tcp
	if req.URL.Scheme == "https" {
		conn = tls.Client(tcp, &tls.Config{ServerName: req.URL.Hostname()})
	}
	if _, err := conn.Write(wire.Bytes()); err != nil {
		return err
	}
	wait(conn)
	return nil
}
