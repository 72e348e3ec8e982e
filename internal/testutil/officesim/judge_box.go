package officesim

import (
	"encoding/json"
	"maps"
	"net/http"
	"strings"
	"time"

	"orderd/internal/testutil/simhost"
)

// boxMemory is what a box has told its clients and its operator, less what a
// restore has undone.
type boxMemory struct {
	cursor   string
	readAt   time.Time
	tokens   map[string]string    // by client
	seen     map[string]sighting  // by id
	answered map[clientKey]*taken // the object whose answer the box last gave for a key
	cancels  map[string]bool      // the orders for which it has answered 202
}

// sighting is the last that was seen of an object on a box.
type sighting struct {
	state
	notBefore time.Time // the earliest that it can have got that status
	takenHere bool
	reopened  bool // it was finished and deleted here, and a restored office has sent it again
}

type clientKey struct{ account, key string }

func keyOf(r request) clientKey { return clientKey{r.account(), r.key} }

func newBoxMemory() boxMemory {
	return boxMemory{
		readAt: time.Now(), tokens: map[string]string{}, seen: map[string]sighting{},
		answered: map[clientKey]*taken{}, cancels: map[string]bool{},
	}
}

func (m boxMemory) clone() boxMemory {
	m.tokens = maps.Clone(m.tokens)
	m.seen = maps.Clone(m.seen)
	m.answered = maps.Clone(m.answered)
	m.cancels = maps.Clone(m.cancels)
	return m
}

func (l *life) readBoxFeed(b *box) {
	events, cursor := l.readFeed(b.node, b.memory.cursor)
	for _, e := range events {
		if e.what() != "created" || !b.memory.seen[e.Data.ID].takenHere {
			l.Tell("the feed of %s has %s for %s: %v", b.name, e.Type, e.Data.ID, e.Data.state)
		}
		l.judgeEventID(e)
		l.see(b, e.Client, e.Data)
	}
	b.memory.cursor = cursor
	b.memory.readAt = time.Now()
}

// see judges an object that a box shows.
func (l *life) see(b *box, client string, shown object) {
	o := l.identify(shown)
	last, known := b.memory.seen[o.ID]
	if o.branch != b.branch || o.client != client || !o.shared && !known {
		l.Fatal("a box has only its own objects", "%s shows %v, for the client %q", b.name, o, client)
	}
	if known && shown.state == last.state {
		return
	}
	if o.shared {
		l.judgeStatusOnBox(b, o, last.state, shown.state)
	}
	if shown.Status != last.Status {
		last.notBefore = b.memory.readAt
	}
	if last.finished() && shown.open() {
		last.reopened = true
	}
	last.state = shown.state
	b.memory.seen[o.ID] = last
}

func (l *life) judgeStatusOnBox(b *box, o *taken, from, to state) {
	if !o.given[to] {
		l.Fatal("the office decides", "%s shows %v as %v, which the office never said", b.name, o, to)
	}
	switch {
	case from.Status == "" || to.follows(from):
	case o.rolledBack && l.mayHaveDeleted(b, o.ID): // and got it back from an office that knows less
	case o.rolledBack && from.Status == to.Status: // decided twice, with two reasons
	case o.rolledBack && from.Status == "duplicate" && to.open() && l.objects[from.DuplicateOf].lostToRival:
		l.tally["a duplicate becomes the original"]++
		b.overruled = append(b.overruled, o)
	case o.rolledBack && from.finished() && to.finished():
		l.tally["two final statuses meet"]++
		b.overruled = append(b.overruled, o)
	default:
		l.Fatal("a status only moves forward", "%s showed %v as %v, and now as %v", b.name, o, from, to)
	}
}

// mayHaveDeleted says whether a box's retention has had the right to delete a shared object.
func (l *life) mayHaveDeleted(b *box, id string) bool {
	last := b.memory.seen[id]
	if b.Retain == 0 || !last.finished() {
		return false
	}
	ageUnknown := !last.takenHere || !l.clockJumpedAt.Before(last.notBefore)
	return ageUnknown || time.Since(last.notBefore) >= b.Retain-time.Second
}

// inspect judges a box's lists, and returns them.
func (l *life) inspect(b *box) map[string]object {
	l.observe()
	listed := l.listAll(b.node)
	for id, shown := range listed {
		last, known := b.memory.seen[id]
		if known && last.Status != shown.Status && !l.mayHaveDeleted(b, id) && !l.objects[id].rolledBack {
			l.Fatal("down", "%s lists %s as %v, but its feed has it as %v", b.name, id, shown.state, last.state)
		}
		l.see(b, shown.ClientID, shown)
	}
	for id, last := range b.memory.seen {
		if _, kept := listed[id]; !kept && l.objects[id].shared && !l.mayHaveDeleted(b, id) {
			l.Fatal("a box keeps what is unfinished or young", "%s has lost %v, which was %v", b.name, l.objects[id], last.state)
		}
	}
	return listed
}

// judgeAnswer holds the rules for a box's answer to a create.
func (l *life) judgeAnswer(b *box, r request, got simhost.Answer) {
	if first := b.memory.answered[keyOf(r)]; first != nil && l.surelyLive(first.at) {
		replayed := got.Replayed && got.Body == first.answer
		if first.body == r.body && !replayed || first.body != r.body && got.Status != http.StatusUnprocessableEntity {
			l.Fatal("a box keeps its answer", "%s answered for %v, and now answers %v", b.name, first, got)
		}
		return
	}
	switch {
	case got.Replayed:
		b.memory.answered[keyOf(r)] = l.judgeReplay(b, r, got)
	case got.Status == http.StatusCreated:
	case got.DiskFull() && b.diskFull:
	case got.Status == http.StatusUnprocessableEntity && l.clashes(r, got):
	default:
		l.Fatal("a box takes orders", "%s answers the key %s of %s with %v", b.name, r.key, r.account(), got)
	}
}

// judgeReplay demands an answer that was given to the same request, and returns its object.
func (l *life) judgeReplay(b *box, r request, got simhost.Answer) *taken {
	for _, first := range l.objects {
		if first.request == r && first.answer == got.Body && got.Status == http.StatusCreated {
			if !b.memory.seen[first.ID].takenHere {
				l.tally["a box replays what another took"]++
			}
			return first
		}
	}
	l.Fatal("a replay is byte for byte", "%s replays the key %s of %s as %v", b.name, r.key, r.account(), got)
	return nil
}

// clashes says whether an earlier object explains the refusal of a request.
func (l *life) clashes(r request, refusal simhost.Answer) bool {
	forReference := strings.Contains(refusal.Body, `"duplicate_client_order_id"`)
	for _, first := range l.objects {
		if first.account() != r.account() {
			continue
		}
		if forReference && r.reference != "" && first.reference == r.reference {
			return true
		}
		if !forReference && first.key == r.key && first.body != r.body {
			return true
		}
	}
	return false
}

// judgeCancel holds the rules for a box's answer to the cancel of an order. The
// target is that order, or its original.
func (l *life) judgeCancel(b *box, order, target object, got simhost.Answer) {
	const rule = "the office decides"
	if got.DiskFull() && b.diskFull {
		return
	}
	if order.Status == "duplicate" && target.ID == "" {
		return // the original has yet to come, or is deleted
	}
	if !target.open() {
		if got.Status != http.StatusUnprocessableEntity && got.Status != http.StatusNotFound {
			l.Fatal(rule, "a cancel of what is %v gets %v", target.state, got)
		}
		return
	}
	if got.Status != http.StatusAccepted {
		l.Fatal(rule, "a cancel of what is %v gets %v", target.state, got)
	}
	var shown object
	l.Must(json.Unmarshal([]byte(got.Body), &shown))
	unchanged := shown.state == order.state || shown.state == target.state
	if !unchanged || shown.CancelRequestedAt == "" {
		l.Fatal(rule, "the answer is %v", got)
	}
}
