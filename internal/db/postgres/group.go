package postgres

import (
	"cmp"
	"errors"

	"orderd/internal/db"
)

// Waiting writes share a transaction, and so its round trips and its sync. One
// rule keeps them apart: a group can only succeed. A write that is refused, loses
// a race, fails or has to wait is taken out, and the rest are rolled back and
// sent again without it. It then runs alone, and only that result counts.
//
// A server sends one group at a time. Two at once are each smaller, and slower.
const (
	// A group is full at either size, which bounds its memory and the wait behind it.
	maxPerGroup   = 256
	maxGroupBytes = 512 << 10

	maxSendings = 3 // after which every write of the group runs alone

	// A group waits this long for a lock, which is time for a rival's commit. So
	// neither a stuck key nor two groups that hold each other's keys stall it.
	groupLockTimeout = "25ms"
	noLockTimeout    = "0"
)

type group struct{ in, out []*db.Job[write] }

func (d *DB) writeGroup(first *db.Job[write]) {
	g, err := group{in: []*db.Job[write]{first}}, errAlone
	for sent := 0; sent < maxSendings && len(g.in) > 0 && errors.Is(err, errAlone); sent++ {
		err = d.transact(groupLockTimeout, func(t tx) error { return g.send(t, &d.grouped, sent == 0) })
		if err != nil && !errors.Is(err, db.ErrUnavailable) {
			err = errAlone // also if the commit was refused, and it is not known for whom
		}
	}
	for _, j := range g.in {
		j.Finish(err)
	}
	for _, j := range g.out { // last, so that a duplicate finds its winner committed
		j.Finish(errAlone)
	}
}

// send runs the writes that are in, each in a copy of t, and takes out those that
// do not simply succeed. If gather is set, those in waiting join them.
func (g *group) send(t tx, waiting *db.Queue[write], gather bool) error {
	b := batch{guards: map[guard]*statement{}}
	var txs []*tx
	for t.grouped = true; len(txs) < len(g.in); {
		own := new(t)
		if err := own.run(g.in[len(txs)].Work); cmp.Or(own.err, err) != nil {
			own.err = errAlone
		} else {
			b.add(own.held)
		}
		if txs = append(txs, own); gather && b.bytes < maxGroupBytes {
			g.in = waiting.Fill(g.in, min(len(txs)+1, maxPerGroup))
		}
	}
	if len(b.statements) > 0 {
		if ran, err := t.session.send(b.statements...); err != nil {
			if t.session.conn.IsClosed() || ran == len(b.statements) {
				return err
			}
			b.statements[ran].verdict = err
		}
	}
	all := g.in
	g.in = nil
	for i, j := range all {
		if cmp.Or(txs[i].err, firstVerdict(txs[i].held)) == nil {
			g.in = append(g.in, j)
		} else {
			g.out = append(g.out, j)
		}
	}
	if len(g.in) == 0 || firstVerdict(b.statements) != nil {
		return errAlone
	}
	return nil
}

// batch is the statements of a group.
type batch struct {
	statements []*statement
	guards     map[guard]*statement
	bytes      int
}

type guard struct{ query, arg string }

// add appends a write's statements. A guard that is there already is not sent
// again, but takes its twin's place in held: that is over half of an order's.
func (b *batch) add(held []*statement) {
	for i, st := range held {
		if st.guard {
			key := guard{st.query, st.args[0].(string)}
			if first := b.guards[key]; first != nil {
				held[i] = first
				continue
			}
			b.guards[key] = st
		}
		b.statements = append(b.statements, st)
		for _, arg := range st.args {
			text, _ := arg.(string)
			b.bytes += len(text)
		}
	}
}
