package check

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/google/uuid"
)

// ledger is a point at which the log and the count agreed. An audit covers all that
// came since, because an object may appear in a later round than its request.
type ledger struct {
	logged  int // the length of the log
	counted int // the number of objects
}

func (p *play) openLedger() { p.ledger = ledger{logged: len(p.log), counted: p.objects} }

// entries are the exchanges since the ledger was opened.
func (p *play) entries() []Exchange { return p.log[p.ledger.logged:] }

// tally returns how many objects the entries made, giving the count time to
// reach what is due.
func (p *play) tally(due int) int {
	made := func() int { return p.objects - p.ledger.counted }
	if slices.ContainsFunc(p.log, func(e Exchange) bool { return e.Status == http.StatusAccepted }) {
		p.lags = true
	}
	limit := max(p.Settle, p.lag)
	if p.lags && p.Settle == 0 {
		limit = unsettledLags * p.lag
	}

	p.countNow()
	first := p.objects
	start := time.Now()
	for p.count != nil && made() < due && p.err == nil && p.ctx.Err() == nil {
		p.sleep(p.lag / looksPerLag)
		lastTry := time.Since(start) > limit // decided first, so that one count starts after the limit
		p.countNow()
		if lastTry {
			break
		}
	}
	if p.objects > first {
		p.lags = true
		p.longestLag = max(p.longestLag, time.Since(start))
	}
	return made()
}

// settle waits for the objects that are not due, such as a late duplicate.
func (p *play) settle() {
	if p.lags {
		p.sleep(cmp.Or(p.Settle, p.lag+2*p.longestLag))
	}
}

// audit compares the count with what the answers explain. It returns tooMany if more
// objects were made, and the zero Finding if they agree.
func (p *play) audit(tooMany Finding) Finding {
	if p.count == nil || len(p.entries()) == 0 {
		return Finding{}
	}
	least, most := accountedFor(p.entries())
	made := p.tally(least)
	switch {
	case made > most:
		return tooMany
	case made < least && p.lags && p.Settle == 0:
		return notYetThere
	case made < least:
		return objectLost
	}
	return Finding{}
}

// round plays try, and audits it. A duplicate that expiry may explain is not held
// against the server, in this round or a later one.
func (p *play) round(tooMany Finding, try func() Finding) Finding {
	start := time.Now()
	f := try()
	took := time.Since(start)
	f = worse(f, p.audit(tooMany))
	if f.duplicate() && p.outlasts(took) {
		p.settle()
		p.countNow()
		p.openLedger()
		return outlasted
	}
	return f
}

// outlasts says whether a key may expire in that time.
func (p *play) outlasts(d time.Duration) bool { return p.Window > 0 && d > p.Window }

// accountedFor is how many objects the exchanges explain. The count need not
// see those of another endpoint or client, and a key that got no clear answer
// may have made one.
func accountedFor(log []Exchange) (least, most int) {
	type object struct {
		key, id   string
		elsewhere bool
	}
	objects := map[object]bool{}
	inDoubt := map[string]bool{} // by key
	for _, e := range log {
		key := e.bareKey()
		switch {
		case e.succeeded():
			objects[object{key, e.ID, e.elsewhere()}] = true
		case !e.refused():
			inDoubt[key] = true
		}
	}
	for o := range objects {
		delete(inDoubt, o.key)
		if !o.elsewhere && o.id != "" {
			least++
		}
	}
	return least, len(objects) + len(inDoubt)
}

// resend sends first's key again, as d. Where answers have no id, the count says
// whether that made another object.
func (p *play) resend(first Exchange, d draft) Exchange {
	if !p.noID() {
		return p.send(d)
	}
	e, grew := p.sendAndCount(d)
	e.ID = first.ID
	if grew {
		e.ID = uuid.NewString()
	}
	p.log[len(p.log)-1] = e
	return e
}

// sendAndCount sends d, and says whether the count grew.
func (p *play) sendAndCount(d draft) (Exchange, bool) {
	due, _ := accountedFor(p.entries())
	before := p.tally(due)
	e := p.send(d)
	if !e.succeeded() {
		return e, false
	}
	p.settle()
	return e, p.tally(0) > before
}
