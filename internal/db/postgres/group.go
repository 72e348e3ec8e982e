package postgres

// Group commit. The writes that are waiting share one transaction, and so its three
// round trips (BEGIN, all their statements, COMMIT) and its sync.
//
// One rule keeps them from affecting each other: a group commits only if every write
// in it succeeds. A write that is refused, loses a race, fails or waits for a lock
// leaves the group. The rest are rolled back and run again without it. The write
// that left then runs solo, and only that result counts.
//
// A server runs one group at a time. Two at once are each smaller, and slower.

import (
	"errors"

	"orderd/internal/db"
	"orderd/internal/host"
)

const (
	// A group is full at either size, which bounds its memory and the wait behind it.
	maxGroupWrites = 256
	maxGroupBytes  = 512 << 10

	// After this many attempts, every write of the group runs solo.
	maxGroupAttempts = 3

	// groupLockTimeout is long enough for a rival to commit. It is short so that a
	// stuck key, or two groups that hold each other's keys, do not stall the rest.
	groupLockTimeout = "25ms"
)

var (
	// errRunSolo tells the caller of a job that shared a pipeline to run it again by itself.
	errRunSolo = errors.New("this must be run by itself")

	// errWrongGuess is the readErr of a statement whose result groupTx guessed wrongly.
	errWrongGuess = errors.New("the result is not the one that was guessed")
)

// group is the writes that are trying to share a commit.
type group struct {
	queue   *db.Queue[write]
	members []*db.Job[write]
	leavers []*db.Job[write] // former members, which will run solo
}

// runGroup is the worker of d.grouped.
func (d *DB) runGroup(first *db.Job[write]) {
	g := group{queue: &d.grouped, members: []*db.Job[write]{first}}
	err := d.commitGroup(&g)
	for _, job := range g.members {
		job.Finish(err)
	}
	// These go last, so that a duplicate request finds its winner committed.
	for _, job := range g.leavers {
		job.Finish(errRunSolo)
	}
}

// commitGroup returns the result for the writes that are still members at the end.
func (d *DB) commitGroup(g *group) error {
	for attempt := 1; attempt <= maxGroupAttempts && len(g.members) > 0; attempt++ {
		mayGrow := attempt == 1 // a newcomer could spoil a later attempt too
		err := d.transact(groupLockTimeout, func(t *transaction) error {
			return g.run(t, mayGrow)
		})
		if err == nil || errors.Is(err, db.ErrUnavailable) {
			return err
		}
		// The transaction is rolled back. Try again with the members that remain.
	}
	// This is also the way out when COMMIT itself fails, and the culprit is unknown.
	return errRunSolo
}

// run runs the members in t, and removes those that fail. It returns nil if t may commit.
func (g *group) run(t *transaction, mayGrow bool) error {
	txs, p := g.record(t, mayGrow)
	if err := p.send(t.session); err != nil {
		return err
	}

	var succeeded []*db.Job[write]
	for i, job := range g.members {
		if txs[i].failed() {
			g.leavers = append(g.leavers, job)
		} else {
			succeeded = append(succeeded, job)
		}
	}
	g.members = succeeded

	// A write that failed before any of its statements was sent needs no rollback.
	if len(g.members) == 0 || anyFailed(p.statements) {
		return errRunSolo // makes transact roll back; commitGroup may then try again
	}
	return nil
}

// record calls each member's function. It returns their groupTxs in the same order,
// and the statements to send. With mayGrow, waiting writes join until the group is full.
func (g *group) record(t *transaction, mayGrow bool) ([]*groupTx, *groupPipeline) {
	var txs []*groupTx
	p := &groupPipeline{shared: map[sharedKey]*statement{}}
	for i := 0; i < len(g.members); i++ {
		tx := &groupTx{transaction: t}
		txs = append(txs, tx)
		err := host.Recover(func() error { return g.members[i].Work(tx) })
		if err != nil {
			tx.needsSolo = true
		}
		if !tx.needsSolo {
			p.add(tx)
		}
		// They join one at a time, since a write's size is known only once it has run.
		if mayGrow && len(g.members) < maxGroupWrites && p.bytes < maxGroupBytes {
			g.members = g.queue.Fill(g.members, len(g.members)+1)
		}
	}
	return txs, p
}

// groupPipeline is the statements of all the writes in a group.
type groupPipeline struct {
	statements []*statement
	shared     map[sharedKey]*statement // those of them that are oncePerGroup
	bytes      int
}

type sharedKey struct{ sql, arg string }

// add appends a write's statements. Most statements of an order are checks that the
// market, the account and the instrument are open. If the pipeline has such a check
// already, the write shares its result.
func (p *groupPipeline) add(tx *groupTx) {
	for i, st := range tx.statements {
		if st.oncePerGroup {
			key := sharedKey{st.sql, st.args[0].(string)}
			if earlier, ok := p.shared[key]; ok {
				tx.statements[i] = earlier
				continue
			}
			p.shared[key] = st
		}
		p.statements = append(p.statements, st)
		for _, arg := range st.args {
			if text, ok := arg.(string); ok {
				p.bytes += len(text)
			}
		}
	}
}

// send runs the pipeline. If one statement is at fault, the error goes into its
// readErr. An error that concerns the whole group is returned.
func (p *groupPipeline) send(s session) error {
	if len(p.statements) == 0 {
		return nil
	}
	succeeded, err := s.send(p.statements...)
	if err == nil {
		return nil
	}
	noStatementFailed := succeeded == len(p.statements)
	anyWriteWouldFail := s.conn.IsClosed() || sqlState(err) == readOnlyTransaction
	if noStatementFailed || anyWriteWouldFail {
		return err
	}
	culprit := p.statements[succeeded]
	culprit.readErr = err
	return nil
}
