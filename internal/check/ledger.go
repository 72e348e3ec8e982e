package check

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/google/uuid"
)

// ledger is where the log and the count stood when they last agreed. All that
// came since is held together, because an object may appear in a later round
// than its request.
type ledger struct{ logged, counted int }

func (p *play) openLedger() { p.ledger = ledger{len(p.log), p.objects} }

func (p *play) entries() []Exchange { return p.log[p.ledger.logged:] }

// tally returns how many objects the entries made, giving the count time to
// reach what is due.
func (p *play) tally(due int) int {
	made := func() int { return p.objects - p.ledger.counted }
	p.lags = p.lags || slices.ContainsFunc(p.log, func(e Exchange) bool { return e.Status == http.StatusAccepted })
	limit := max(p.Settle, p.lag)
	if p.lags && p.Settle == 0 {
		limit = unsettledLags * p.lag
	}
	p.countNow()
	start, first := time.Now(), p.objects
	for last := false; p.count != nil && made() < due && !last && p.err == nil && p.ctx.Err() == nil; {
		p.sleep(p.lag / looksPerLag)
		last = time.Since(start) > limit
		p.countNow()
	}
	if p.objects > first {
		p.lags, p.longestLag = true, max(p.longestLag, time.Since(start))
	}
	return made()
}

// settle waits for the objects that are not due, such as a late duplicate.
func (p *play) settle() {
	if p.lags {
		p.sleep(cmp.Or(p.Settle, p.lag+2*p.longestLag))
	}
}

// audit holds what was made against what was answered. tooMany is the finding
// if more was made.
func (p *play) audit(tooMany Finding) Finding {
	if p.count == nil || len(p.entries()) == 0 {
		return Finding{}
	}
	least, most := accountedFor(p.entries())
	switch made := p.tally(least); {
	case made > most:
		return tooMany
	case made < least && p.lags && p.Settle == 0:
		return notYetThere
	case made < least:
		return objectLost
	}
	return Finding{}
}

// round plays try, and audits it.
func (p *play) round(tooMany Finding, try func() Finding) Finding {
	start := time.Now()
	f := try()
	took := time.Since(start)
	if f = worse(f, p.audit(tooMany)); f.duplicate() && p.outlasts(took) {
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
	objects, answered, inDoubt := map[object]bool{}, map[string]bool{}, map[string]bool{}
	for _, e := range log {
		switch key := e.bareKey(); {
		case e.succeeded():
			objects[object{key, e.ID, e.elsewhere()}], answered[key] = true, true
		case !e.refused():
			inDoubt[key] = true
		}
	}
	for o := range objects {
		if !o.elsewhere && o.id != "" {
			least++
		}
	}
	for key := range answered {
		delete(inDoubt, key)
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
	if e.ID = first.ID; grew {
		e.ID = uuid.NewString()
	}
	p.log[len(p.log)-1] = e
	return e
}

func (p *play) sendAndCount(d draft) (_ Exchange, grew bool) {
	due, _ := accountedFor(p.entries())
	before := p.tally(due)
	e := p.send(d)
	if !e.succeeded() {
		return e, false
	}
	p.settle()
	return e, p.tally(0) > before
}
