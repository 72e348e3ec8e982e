package officesim

import (
	"maps"
	"slices"
	"time"
)

// officeMemory is what the office's feed has shown, less what a restore has undone.
type officeMemory struct {
	cursor   string
	readAt   time.Time
	held     map[string]holding // the boxes' objects, by id
	eventIDs map[string]bool
	closed   map[string]bool // gates, by path
}

// holding is one object at the office.
type holding struct {
	state
	arrivedBy time.Time
}

func newOfficeMemory() officeMemory {
	return officeMemory{readAt: time.Now(), held: map[string]holding{}, eventIDs: map[string]bool{}, closed: map[string]bool{}}
}

func (m officeMemory) clone() officeMemory {
	m.held = maps.Clone(m.held)
	m.eventIDs = maps.Clone(m.eventIDs)
	m.closed = maps.Clone(m.closed)
	return m
}

func (m officeMemory) holds(id string) bool { return m.held[id].Status != "" }

// leadsTo says whether duplicate_of leads from one object to another, in one step or more.
func (m officeMemory) leadsTo(from, to string) bool {
	for range len(m.held) {
		from = m.held[from].DuplicateOf
		if from == to || from == "" {
			break
		}
	}
	return from == to
}

func (l *life) readOfficeFeed() {
	m := &l.office.memory
	events, cursor := l.readFeed(l.office.node, m.cursor)
	for _, e := range events {
		l.judgeOfficeEvent(e)
	}
	m.cursor = cursor
	m.readAt = time.Now()
}

func (l *life) judgeOfficeEvent(e event) {
	m := l.office.memory
	l.Tell("the office's feed has %s for %s: %v", e.Type, e.Data.ID, e.Data.state)
	o := l.identify(e.Data)
	if e.Client != o.account() {
		l.Fatal("up", "%v has the client_id %q", o, e.Client)
	}
	if m.eventIDs[e.ID] {
		l.Fatal("appears once", "the feed has had that event before")
	}
	m.eventIDs[e.ID] = true
	if o.branch == nil {
		return
	}
	if !o.shared {
		l.Fatal("objects from before joining stay", "%v was sent", o)
	}
	l.judgeEventID(e)
	if !e.Data.TakenAt.Equal(o.CreatedAt) {
		l.Fatal("up", "taken_at is %s, and the box's created_at %s", e.Data.TakenAt, o.CreatedAt)
	}
	if e.what() == "cancel_requested" {
		return
	}

	held := m.held[o.ID]
	if m.holds(o.ID) {
		l.judgeStep(o, held.state, e.Data.state)
	} else {
		l.judgeArrivalTime(e.Data.CreatedAt)
		l.judgeArrival(o, e.Data.state)
		held.arrivedBy = time.Now()
	}
	held.state = e.Data.state
	m.held[o.ID] = held
	o.given[held.state] = true
	if m.leadsTo(o.ID, o.ID) {
		l.Fatal("a duplicate leads to its original", "%v is a duplicate of its own duplicate, so neither is carried out", o)
	}
}

// identify demands that an object is one that a client was told of, with the same fields.
func (l *life) identify(shown object) *taken {
	o := l.objects[shown.ID]
	if o == nil {
		l.Fatal("nothing is invented", "no client was told of %s", shown.ID)
	}
	if shown.fields != o.fields {
		l.Fatal("the same fields", "%v has %.300v, and its client was told %.300v", o, shown.fields, o.fields)
	}
	return o
}

// judgeEventID demands that an event's type fits its object, and that both ends give it one id.
func (l *life) judgeEventID(e event) {
	what, status := e.what(), e.Data.Status
	fits := what == status || what == "created" && status == "new" || what == "cancel_requested"
	if !fits || what == "new" {
		l.Fatal("events", "an event of the type %s shows the status %s", e.Type, status)
	}
	c := change{e.Data.ID, e.Type}
	if first, seen := l.eventIDs[c]; seen && first != e.ID {
		l.Fatal("one change has one event id", "%s and %s", first, e.ID)
	}
	l.eventIDs[c] = e.ID
}

// judgeStep demands that a status moves forward, and only for a cause.
func (l *life) judgeStep(o *taken, from, to state) {
	if !to.follows(from) {
		l.Fatal("a status only moves forward", "%v was %v", o, from)
	}
	switch {
	case o.given[to]:
		l.tally["a forgotten status comes back"]++
	case o.asked[to]:
	case to.Status == "cancelled" && l.cancelReaches(o):
		l.tally["the office takes a cancel"]++
	default:
		l.Fatal("the office decides", "nobody asked for that status of %v", o)
	}
}

// cancelReaches says whether a client has asked to cancel o, or an object that the
// office has at some time made a duplicate of it, directly or through others.
func (l *life) cancelReaches(o *taken) bool {
	found := []*taken{o}
	for i := 0; i < len(found); i++ {
		if found[i].cancelAsked {
			return true
		}
		asDuplicate := state{Status: "duplicate", DuplicateOf: found[i].ID}
		for _, other := range l.objects {
			if other.given[asDuplicate] && !slices.Contains(found, other) {
				found = append(found, other)
			}
		}
	}
	return false
}

func (l *life) judgeArrivalTime(createdAt time.Time) {
	const grain = time.Second
	now := l.office.Computer.Now()
	earliest := now.Add(-time.Since(l.office.memory.readAt))
	if createdAt.Before(earliest.Add(-grain)) || createdAt.After(now.Add(grain)) {
		l.Fatal("up", "created_at is %s, but it arrived between %s and %s", createdAt, earliest, now)
	}
}

// judgeArrival holds the table of what the office does with an object that it lacks.
// A row surely applies, surely does not, or may: the judge cannot always tell
// whether a key is live, or whether a cancel was in time for a sync.
func (l *life) judgeArrival(o *taken, got state) {
	if got.Status != "new" && o.given[got] {
		l.tally["a forgotten object comes back with its status"]++
		return
	}
	if o.decidedInAllCopies {
		l.Fatal("a forgotten status comes back", "every box knew %v as decided", o)
	}

	same, other := l.rivalsOf(o)
	closed := slices.ContainsFunc(gatesOf(o), func(gate string) bool { return l.office.memory.closed[gate] })
	announced := o.given[state{Status: "new"}] // so work may have begun, whatever has been closed since
	switch {
	case got.Status == "duplicate":
		l.judgeDuplicate(o, got, same.possible)
		o.lostToRival = true
		l.tally["arrival: duplicate"]++
	case got.Status == "new" && len(same.sure)+len(other.sure) > 0:
		l.Fatal("no key is announced under two ids", "%v is announced, though the office holds %v", o, append(same.sure, other.sure...))
	case got.Status == "new" && !announced && l.travelsWithItsOriginal(o):
		l.Fatal("no key is announced under two ids", "%v is announced, though its box could have told of the original first", o)
	case len(same.sure) > 0:
		l.Fatal("arrival", "%v is a duplicate of %v", o, same.sure)
	case got.Status == "rejected" && got.Reason != "" && (closed && !o.acknowledged || len(other.possible) > 0):
		o.lostToRival = o.lostToRival || len(other.possible) > 0
		l.tally["arrival: rejected"]++
	case got.Status == "new" && announced:
		l.tally["a forgotten object is announced again"]++
	case closed && !announced || len(other.sure) > 0:
		l.Fatal("arrival", "%v has to be rejected with a reason: closed %v, in conflict with %v", o, closed, other.sure)
	case got.Status == "cancelled" && l.cancelReaches(o):
		l.tally["arrival: cancelled"]++
	case o.cancelledBeforeUp:
		l.Fatal("arrival", "%v was cancelled before it could be sent", o)
	case got.Status == "new":
		l.tally["arrival: new"]++
	default:
		l.Fatal("arrival", "nothing stands against %v", o)
	}
}

// travelsWithItsOriginal says whether o is a retry of an object that the office has
// announced and forgotten, and that every box with o has as unfinished.
func (l *life) travelsWithItsOriginal(o *taken) bool {
	for _, first := range l.objects {
		if first == o || first.body != o.body || !first.given[state{Status: "new"}] {
			continue
		}
		if surely, _ := l.matches(first, o); !surely {
			continue
		}
		lacksFirst := func(b *box) bool {
			_, hasRetry := b.memory.seen[o.ID]
			return hasRetry && !b.memory.seen[first.ID].open()
		}
		if !slices.ContainsFunc(l.boxes, lacksFirst) {
			return true
		}
	}
	return false
}

// rivals are the objects at the office that match one that arrives.
type rivals struct {
	sure     []*taken
	possible []*taken // with the sure ones
}

// rivalsOf returns those with the same fields, and those with others.
func (l *life) rivalsOf(o *taken) (same, other rivals) {
	for id, held := range l.office.memory.held {
		first := l.objects[id]
		// A forgotten original is no duplicate of its own duplicate.
		if first.account() != o.account() || held.DuplicateOf == o.ID {
			continue
		}
		found := &other
		if first.body == o.body {
			found = &same
		}
		surely, possibly := l.matches(first, o)
		// A forgotten object need not give way to one that may have lost to it.
		mayPrevail := o.rolledBack && first.lostToRival
		if surely && !mayPrevail {
			found.sure = append(found.sure, first)
		}
		if possibly {
			found.possible = append(found.possible, first)
		}
	}
	return same, other
}

// slowSync is how much older than it says a key can be when it reaches the office.
const slowSync = time.Minute

// matches says whether two objects of one client share a client_order_id or a key.
func (l *life) matches(first, second *taken) (surely, possibly bool) {
	const grain = time.Second
	if first.reference != "" && first.reference == second.reference {
		return true, true
	}
	if first.key != second.key {
		return false, false
	}
	apart := first.CreatedAt.Sub(second.CreatedAt).Abs()
	// An old object that a restored office gets back is no retry of a later use of its key.
	fromEarlierWindow := second.rolledBack && !l.surelyLive(second.at)
	if apart < l.ttl-grain || l.surelyLive(first.at) && !fromEarlierWindow {
		return true, true
	}

	// An office may see through wrong clocks, though not through a slow sync or a reboot.
	mayBeLive := l.office.memory.readAt.Sub(first.at) <= l.ttl+slowSync
	trulyApart := first.at.Sub(second.at).Abs()
	clocksJumped := !l.clockJumpedAt.Before(first.at) || !l.clockJumpedAt.Before(second.at)
	stopBetween := first.afterStop && first.at.After(second.at) || second.afterStop && second.at.After(first.at)
	return false, apart <= l.ttl+grain || mayBeLive || trulyApart <= l.ttl+slowSync || clocksJumped || stopBetween
}

// judgeDuplicate demands that duplicate_of names a match, or the original of one.
func (l *life) judgeDuplicate(o *taken, got state, matches []*taken) {
	for _, match := range matches {
		original := match.ID
		if held := l.office.memory.held[match.ID]; held.Status == "duplicate" {
			original = held.DuplicateOf
		}
		if got.DuplicateOf == original {
			return
		}
	}
	l.Fatal("a duplicate leads to its original", "%v matches only %v", o, matches)
}

// rollBackOffice tells the judge that the office is restored to an earlier memory.
func (l *life) rollBackOffice(saved officeMemory) {
	for id, o := range l.objects {
		if l.office.memory.held[id].state != saved.held[id].state {
			o.rolledBack = true
		}
		o.decidedInAllCopies = o.rolledBack && !l.anyCopyIsNew(id)
	}
	l.office.memory = saved.clone()
	l.office.memory.readAt = time.Now()
}

func (l *life) anyCopyIsNew(id string) bool {
	for _, b := range l.boxes {
		if b.memory.seen[id].Status == "new" {
			return true
		}
		for _, saved := range b.backups {
			if saved.memory.seen[id].Status == "new" {
				return true
			}
		}
	}
	return false
}

// auditOffice demands that the office's lists have all that its feed has shown, however old.
func (l *life) auditOffice() {
	l.observe()
	listed := l.listAll(l.office.node)
	for id, held := range l.office.memory.held {
		if listed[id].state != held.state {
			l.Fatal("an office keeps a box's objects", "%v is %v in the feed, and %v in the list", l.objects[id], held.state, listed[id].state)
		}
	}
	for id, shown := range listed {
		o := l.identify(shown)
		if o.branch != nil && !l.office.memory.holds(id) {
			l.Fatal("up", "%v is in the office's list, but was never in its feed", o)
		}
		if shown.ClientID != o.account() {
			l.Fatal("up", "%v is listed with the client_id %q", o, shown.ClientID)
		}
	}
}
