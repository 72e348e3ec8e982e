package delivery

import (
	"time"

	"orderd/internal/delivery/webhook"
)

const (
	shortestWait = 10 * time.Millisecond
	longestWait  = time.Minute

	// At most one request in this many finds out that the window is too large.
	deliveriesPerPlace = 8
)

// pace decides when a request may start. It never asks whose fault a failure is.
// It does no I/O and reads no clock.
type pace struct {
	flying, bytes int

	// The window is the lesser of two: what the far end has been found to bear, and
	// what has lately been in use.
	most, bearable float64
	inUse          int
	usualBytes     int // of the events that this was found with
	round          int // counts the cuts

	// A spell is a time in which lone requests are busy.
	busySince, wellSince    time.Time
	lastSpell, usualSpell   time.Duration
	waitUntil, stoppedUntil time.Time
}

// attempt is a request in flight.
type attempt struct {
	began        time.Time
	allowed      time.Duration
	bytes, round int
}

func newPace(most int) pace { return pace{most: float64(most), bearable: float64(most), inUse: 1} }

func (p *pace) window() int { return min(int(p.bearable), p.inUse) }

// opensAt is the earliest time for the next request.
func (p *pace) opensAt() time.Time { return later(p.waitUntil, p.stoppedUntil) }

// fits says whether the window has room for an event. One of unusual size takes
// several places.
func (p *pace) fits(bytes int) bool {
	return p.flying == 0 || p.flying < p.window() && p.bytes+bytes <= 2*p.window()*p.usualBytes
}

func (p *pace) start(bytes int, allowed time.Duration, now time.Time) attempt {
	p.flying, p.bytes = p.flying+1, p.bytes+bytes
	return attempt{now, allowed, bytes, p.round}
}

func (p *pace) end(a attempt, o webhook.Outcome, now time.Time) {
	took := now.Sub(a.began)
	switch tooMuch := o.Verdict == webhook.Busy || took > a.allowed/3; {
	case tooMuch && a.round == p.round: // the others of its round say nothing new
		if o.Verdict == webhook.Busy && p.window() == 1 {
			p.wait(a.began)
		}
		p.bearable, p.round = float64(max(1, p.window()/2)), p.round+1 // rule 7
	case !tooMuch && o.Verdict == webhook.Delivered:
		p.bearable = min(p.bearable+1.0/deliveriesPerPlace, p.most)
		p.inUse = min(p.inUse+1, 2*p.flying)
		p.usualBytes += (a.bytes - p.usualBytes) / min(p.inUse, deliveriesPerPlace)
	}
	if o.Verdict != webhook.Busy {
		p.answer(a.began, now)
	}
	if o.StopsAll { // rule 10
		p.stoppedUntil = later(p.stoppedUntil, now.Add(o.RetryAfter))
	}
	p.flying, p.bytes = p.flying-1, p.bytes-a.bytes
}

// wait is rule 8: as long again as the spell has lasted. And rule 9: where spell
// follows spell, as under a rate limit, nearly as long as they usually last.
func (p *pace) wait(began time.Time) {
	if p.busySince.IsZero() {
		well := max(0, began.Sub(p.wellSince))
		p.busySince, p.lastSpell, p.usualSpell = began, max(0, p.lastSpell-well), max(0, p.usualSpell-well)
	}
	lasted := began.Sub(p.busySince)
	p.waitUntil = began.Add(min(max(shortestWait, lasted, p.usualSpell-lasted), longestWait))
}

func (p *pace) answer(began, now time.Time) {
	if !p.busySince.IsZero() {
		spell := min(began.Sub(p.busySince), 2*longestWait)
		p.wellSince, p.lastSpell, p.usualSpell = now, max(spell, p.lastSpell/2), max(p.usualSpell, min(spell, 2*p.lastSpell)) // one outage is not usual
	}
	p.usualSpell -= p.usualSpell / 10
	p.busySince, p.waitUntil = time.Time{}, time.Time{}
}

// doubled is the wait that follows d.
func doubled(d, least time.Duration) time.Duration { return min(max(2*d, least), longestWait) }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
