package officesim

import (
	"fmt"
	"net/http"
	"time"
)

// The bounds that the manual gives.
const (
	resumesWithin = 2 * time.Minute
	arrivesWithin = 2 * time.Second
	seenWithin    = time.Minute
)

// settle ends all faults. Syncing must then resume, and both sides must come to agree.
func (l *life) settle() {
	l.Tell("the faults stop")
	l.mendOffice()
	for _, b := range l.activeBoxes() {
		l.mendBox(b)
	}
	deadline := time.Now().Add(resumesWithin + l.transferTime())
	for _, b := range l.activeBoxes() {
		l.roundTrip(b, "syncing resumes", func() time.Duration { return time.Until(deadline) })
	}
	if !l.await(time.Until(deadline), func() bool { return l.disagreement() == "" }) {
		l.Fatal("both sides agree", "%s", l.disagreement())
	}
	l.Tell("both sides agree")

	for _, b := range l.activeBoxes() {
		l.demandReplays(b)
		l.demandOriginalsByReference(b)
		l.demandLoggedConflicts(b)
	}
	if b := l.anyBox(); b.branch.usualLink.Delay <= 50*time.Millisecond && b.branch.usualLink.Rate == 0 {
		l.roundTrip(b, "a change crosses a good link in 2 s", func() time.Duration { return arrivesWithin })
	}
	l.cancelOnItsWay(l.anyBox())
}

// cancelOnItsWay cancels an order while the sync that carries it is under way, and
// demands that the office takes the cancel.
func (l *life) cancelOnItsWay(b *box) {
	o := l.send(b, l.newOrder(b.branch))
	l.cancel(b, o)
	cancelled := func() bool { return b.memory.seen[o.ID].Status == "cancelled" }
	if !l.await(resumesWithin+l.transferTime(), cancelled) {
		l.Fatal("the office takes a cancel", "%v is %v there; %s says %+v", o, l.office.memory.held[o.ID].state, b.name, l.statusOf(b))
	}
}

// transferTime is ample for every object to cross the slowest link, up and down.
func (l *life) transferTime() time.Duration {
	const besideTheBody = 1000
	bytes := 0
	for _, o := range l.objects {
		bytes += 2*len(o.body) + besideTheBody
	}
	var slowest time.Duration
	for _, br := range l.branches {
		slowest = max(slowest, 20*br.usualLink.Delay+2*br.usualLink.Takes(bytes))
	}
	return slowest
}

// await lets time pass until done is true, and returns false if the limit comes first.
func (l *life) await(limit time.Duration, done func() bool) bool {
	deadline := time.Now().Add(limit)
	step := 250 * time.Millisecond
	for !done() {
		if !time.Now().Before(deadline) {
			return false
		}
		l.pass(min(step, time.Until(deadline)))
		step = min(2*step, 8*time.Second)
	}
	return true
}

// roundTrip demands that a new object reaches the office, and its status the box.
func (l *life) roundTrip(b *box, rule string, limit func() time.Duration) {
	o := l.send(b, l.newRequest(b.branch))
	if !l.await(limit(), func() bool { return l.office.memory.holds(o.ID) }) {
		l.Fatal(rule, "%v has not reached the office; %s says %+v", o, b.name, l.statusOf(b))
	}
	l.decide(o)
	if !l.await(limit(), func() bool { return b.memory.seen[o.ID].state == l.office.memory.held[o.ID].state }) {
		l.Fatal(rule, "the status of %v has not come down; %s says %+v", o, b.name, l.statusOf(b))
	}
}

// linkStatus is the answer to GET /admin/office.
type linkStatus struct {
	Name      string `json:"name"`
	Waiting   int    `json:"waiting"`
	SyncedAt  string `json:"synced_at"`
	LastError string `json:"last_error"`
}

func (l *life) statusOf(b *box) linkStatus {
	var status linkStatus
	l.get(b.node, b.operator, "/admin/office", &status)
	return status
}

// disagreement describes one thing that has yet to be synced, or returns "".
func (l *life) disagreement() string {
	for _, b := range l.activeBoxes() {
		listed := l.inspect(b)
		for _, id := range l.ids {
			if o := l.objects[id]; o.shared && o.branch == b.branch {
				if what := l.disagreementOn(o, b, listed); what != "" {
					return fmt.Sprintf("%s: %v %s; the box says %+v", b.name, o, what, l.statusOf(b))
				}
			}
		}
		status := l.statusOf(b)
		if status.Name != b.branch.name || status.Waiting != 0 || status.SyncedAt == "" || status.LastError != "" {
			return fmt.Sprintf("%s says %+v", b.name, status)
		}
	}
	return ""
}

func (l *life) disagreementOn(o *taken, b *box, listed map[string]object) string {
	held := l.office.memory.held
	shown, kept := listed[o.ID]
	if !kept {
		if l.isDue(o, b) {
			return fmt.Sprintf("is %v at the office, and has not come back", held[o.ID].state)
		}
		return ""
	}
	if !agree(o, shown.state, held[o.ID].state) {
		return fmt.Sprintf("is %v here, and %v at the office", shown.state, held[o.ID].state)
	}

	target := o.ID
	if shown.Status == "duplicate" {
		target = shown.DuplicateOf
		_, seen := b.memory.seen[target]
		_, kept := listed[target]
		if l.office.memory.holds(target) && !seen || held[target].open() && !kept {
			return "is a duplicate, whose original is not here"
		}
	}
	if b.memory.cancels[o.ID] && held[target].open() && !b.memory.seen[target].reopened {
		return fmt.Sprintf("has its cancel requested, but %s is %v", target, held[target].state)
	}
	return ""
}

// agree allows two reasons for one status only if a restored office has decided twice.
func agree(o *taken, onBox, atOffice state) bool {
	if o.rolledBack {
		onBox.Reason = atOffice.Reason
	}
	return onBox == atOffice
}

// isDue says whether a restored or replaced box has to get an object back.
func (l *life) isDue(o *taken, b *box) bool {
	held := l.office.memory.held[o.ID]
	if !l.office.memory.holds(o.ID) || held.arrivedBy.After(b.bornAt) {
		return false
	}
	return held.open() || l.surelyLive(o.at)
}

// demandReplays retries creates that a box has got back, and whose keys are live.
func (l *life) demandReplays(b *box) {
	for _, id := range l.ids {
		o := l.objects[id]
		if o.branch != b.branch || !l.surelyLive(o.at) || !l.isDue(o, b) || l.keyHadOtherUse(o) {
			continue
		}
		got := b.Call(b.clientToken(o.client), http.MethodPost, "/"+o.kind+"s", o.key, o.body)
		if !got.Replayed {
			l.Fatal("a box can be replaced", "%s has caught up, but answers a retry of %v with %v", b.name, o, got)
		}
		l.judgeAnswer(b, o.request, got)
	}
}

// keyHadOtherUse says whether o's key was also used for something else, or in an earlier window.
func (l *life) keyHadOtherUse(o *taken) bool {
	for _, other := range l.objects {
		if keyOf(other.request) == keyOf(o.request) && (other.body != o.body || !l.surelyLive(other.at)) {
			return true
		}
	}
	return false
}

// demandOriginalsByReference looks up each duplicate's client_order_id on a box.
func (l *life) demandOriginalsByReference(b *box) {
	listed := l.inspect(b)
	for id, shown := range listed {
		o := l.objects[id]
		original, kept := listed[shown.DuplicateOf]
		if !kept || o.reference == "" || l.referenceIsContested(o) {
			continue
		}
		var page struct{ Data []object }
		l.get(b.node, b.clientToken(o.client), "/orders?client_order_id="+o.reference, &page)
		if len(page.Data) != 1 || page.Data[0].ID != original.ID {
			l.Fatal("a duplicate leads to its original", "on %s the client_order_id of %v gives %.300v", b.name, o, page.Data)
		}
	}
}

// referenceIsContested says whether more than one object can claim to be the
// original for o's client_order_id.
func (l *life) referenceIsContested(o *taken) bool {
	for _, other := range l.objects {
		rival := other.account() == o.account() && other.reference == o.reference
		if rival && (other.body != o.body || other.rolledBack || !other.shared) {
			return true
		}
	}
	return false
}

func (l *life) demandLoggedConflicts(b *box) {
	for _, o := range b.overruled {
		for _, n := range []*node{b.node, l.office.node} {
			if !n.errors.mentions(o.ID) {
				l.Fatal("two final statuses are logged", "%s has logged no error for %v", n.name, o)
			}
		}
	}
}

// oldAge lets the system idle, in some lives until retention has had its turn.
func (l *life) oldAge() {
	l.Tell("nothing more happens")
	if l.dice.Chance(0.25) {
		l.pass(l.ttl + 3*time.Minute)
		l.demandRetention()
	} else {
		l.pass(l.dice.Between(seenWithin, 2*seenWithin))
	}
	l.auditOffice()
	l.auditListOfBoxes()
	if what := l.disagreement(); what != "" {
		l.Fatal("both sides agree", "%s", what)
	}
}

// demandRetention demands that boxes have deleted the finished objects that they took.
func (l *life) demandRetention() {
	for _, b := range l.activeBoxes() {
		if b.Retain == 0 {
			continue
		}
		l.tally["a box's retention is checked"]++
		for id, shown := range l.inspect(b) {
			if shown.finished() && b.memory.seen[id].takenHere {
				l.Fatal("retention deletes", "%s still keeps %v, which is %v", b.name, l.objects[id], shown.state)
			}
		}
	}
}

// auditListOfBoxes holds what the office says of boxes that have long been idle.
func (l *life) auditListOfBoxes() {
	const rule, grain = "the office knows its boxes", 3 * time.Second
	var list struct {
		Data []struct {
			Name        string    `json:"name"`
			LastSeenAt  time.Time `json:"last_seen_at"`
			Waiting     int       `json:"waiting"`
			ClockSkewMS int64     `json:"clock_skew_ms"`
		}
	}
	l.get(l.office.node, l.office.operator, "/admin/boxes", &list)
	if len(list.Data) != len(l.branches) {
		l.Fatal(rule, "it lists %+v", list.Data)
	}
	for _, listed := range list.Data {
		skewFits := false
		for _, b := range l.activeBoxes() {
			skew := b.Computer.Skew() - l.office.Computer.Skew()
			miss := skew - time.Duration(listed.ClockSkewMS)*time.Millisecond
			if b.branch.name == listed.Name && miss.Abs() < grain {
				skewFits = true
			}
		}
		silence := l.office.Computer.Now().Sub(listed.LastSeenAt)
		if silence.Abs() > seenWithin || listed.Waiting != 0 || !skewFits {
			l.Fatal(rule, "at %s it lists %+v", l.office.Computer.Now(), listed)
		}
	}
}
