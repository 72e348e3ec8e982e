package sim

import (
	"fmt"
	"slices"
	"time"

	"orderd/internal/testutil/simhost"
)

// The trials here hold the sender to the manual's bounds on its pace. Each draws its
// receiver from ranges, so that the sender cannot be fitted to a list of cases.

// receiverDown: it gets about a request a minute, and is found soon after it is back.
func (l *life) receiverDown(status int) {
	const settling = 4 * time.Minute // for the backoff to reach its longest
	n := 1 + l.dice.IntN(60)
	l.Tell("trial: %d orders for a receiver that answers only %d", n, status)
	l.hq.receiver.set(behavior{failureRate: 1, status: status})
	backlog := l.goodOrders(n)
	l.Wait(settling)

	before := l.judge.requestCount(l.hq)
	away := l.dice.Between(2*time.Minute, 10*time.Minute)
	l.Wait(away)
	requests := l.judge.requestCount(l.hq) - before
	if requests > 1+int(away/(50*time.Second)) {
		l.Fatal("quiet", "%d requests in %s", requests, away)
	}
	if held := l.box.list(l.hq).Held; len(held) > 0 {
		l.Fatal("held", "an outage has made %d events held", len(held))
	}

	l.hq.heal()
	l.demandArrival("quiet", l.hq, backlog, resumeTime)
}

// randomFailures: with up to half of all requests failing, 95% of 1,000 events arrive in ten minutes.
func (l *life) randomFailures(status int) {
	b := behavior{status: status, failureRate: min(0.5, l.dice.Float64())}
	l.Tell("trial: a backlog for a receiver with %v", b)
	l.hq.receiver.set(b)
	backlog := l.goodOrders(1000)
	l.demandBacklog(backlog, 950, 10*time.Minute)
}

// fewWorkers: a backlog goes nearly as fast as one request at a time, with few repeats.
func (l *life) fewWorkers(status int) {
	for _, queues := range []bool{false, true} {
		b := behavior{status: status, workers: l.drawWorkers(12*time.Second, queues)}
		l.Tell("trial: a backlog for a receiver with %v", b)
		l.hq.receiver.set(b)
		backlog := l.goodOrders(120)
		l.demandPace(backlog, l.hq.oneAtATime(backlog, b.workers.work)*3/2, 1.25)
	}
}

// thinLink: the same bounds hold where the link is the narrow part.
func (l *life) thinLink(int) {
	link := simhost.Conditions{
		Delay: l.dice.Between(10*time.Millisecond, 300*time.Millisecond),
		Rate:  simhost.ThinLink + l.dice.IntN(3*simhost.ThinLink),
	}
	small := l.dice.IntN(5000)
	large := l.dice.IntN(60_000)
	l.Tell("trial: a backlog of orders with %d bytes, and a few with %d, over a link with %v", small, large, link)
	l.hq.link.Set(link)
	backlog := l.burst(60, "order", accepted, small)
	backlog = append(backlog, l.burst(8, "order", accepted, large)...)
	backlog = append(backlog, l.burst(52, "order", accepted, small)...)
	l.demandPace(backlog, l.hq.oneAtATime(backlog, 0)*3/2, 1.25)
}

// rateLimited: a backlog takes at most twice as long as the limit allows.
func (l *life) rateLimited(status int) {
	interval := l.logUniform(200*time.Millisecond, 20*time.Second)
	b := behavior{status: status, limit: l.drawRateLimit(interval)}
	if l.dice.Chance(0.2) {
		b.retryAfter = max(time.Second, interval.Round(time.Second))
	}
	l.Tell("trial: a backlog for a receiver with %v", b)
	l.hq.receiver.set(b)
	backlog := l.goodOrders(120)
	l.demandPace(backlog, 2*time.Duration(len(backlog))*max(interval, b.retryAfter), 8)
}

// someAlwaysFail: new events pass those that always fail, and those end up listed as held.
func (l *life) someAlwaysFail(status int) {
	n := 20 + l.dice.IntN(60)
	if l.dice.Chance(0.1) {
		n = 1000
	}
	share := min(1, 0.3+l.dice.Float64())
	l.Tell("trial: of %d withdrawals, %.0f%% are always answered %d", n, 100*share, status)
	l.hq.receiver.setMended(false)
	var bad []*event
	for range n {
		if l.dice.Chance(share) {
			bad = append(bad, l.burst(1, "withdrawal", fate{status: status}, 0)...)
		} else {
			l.burst(1, "withdrawal", accepted, 0)
		}
	}
	l.Wait(l.logUniform(time.Millisecond, 5*time.Minute))

	const ordersAtOnce = 10
	for placed := 0; placed < 60+n; placed += ordersAtOnce {
		l.demandArrival("new events pass", l.hq, l.goodOrders(ordersAtOnce), newEventTime)
		l.Wait(5 * time.Second)
		if l.allHeld(bad) {
			return
		}
	}
	l.Fatal("held", "%d of %d events that always fail are listed as held", len(l.box.list(l.hq).Held), len(bad))
}

// allHeld says whether each of events is listed as held at hq.
func (l *life) allHeld(events []*event) bool {
	held := map[string]bool{}
	for _, h := range l.box.list(l.hq).Held {
		held[h.ID] = true
	}
	return !slices.ContainsFunc(events, func(e *event) bool { return !held[e.expectedID()] })
}

// someHang: events that get no answer take their turns, and do not stop a new one.
func (l *life) someHang(int) {
	n := 1 + l.dice.IntN(8)
	l.Tell("trial: %d orders get no answer", n)
	l.hq.receiver.setMended(false)
	l.burst(n, "order", fate{hangs: true}, 0)
	for range 3 {
		l.Wait(l.logUniform(time.Millisecond, 2*time.Minute))
		l.demandArrival("new events pass", l.hq, l.goodOrders(1), newEventTime)
	}
}

// demandPace demands a whole backlog in time, and in few requests.
func (l *life) demandPace(backlog []*event, limit time.Duration, requestsEach float64) {
	before := l.judge.requestCount(l.hq)
	l.demandBacklog(backlog, len(backlog), limit)
	requests := l.judge.requestCount(l.hq) - before
	if float64(requests) > requestsEach*float64(len(backlog)) {
		l.Fatal("pace", "%d events took %d requests", len(backlog), requests)
	}
}

// demandBacklog demands so many events of a backlog in time. All of it is good, so
// fewer than one in a hundred may be seen listed as held.
func (l *life) demandBacklog(backlog []*event, want int, limit time.Duration) {
	everHeld := map[string]bool{}
	listedAt := time.Now()
	l.Demand("pace", limit, func() string {
		if time.Since(listedAt) > limit/40 {
			listedAt = time.Now()
			for _, held := range l.box.list(l.hq).Held {
				everHeld[held.ID] = true
			}
		}
		arrived := len(backlog) - len(l.judge.unsettled(l.hq, backlog))
		if arrived >= want {
			return ""
		}
		return fmt.Sprintf("only %d of %d events have arrived", arrived, len(backlog))
	})
	if 100*len(everHeld) >= len(backlog) {
		l.Fatal("held", "%d of %d good events were listed as held", len(everHeld), len(backlog))
	}
}
