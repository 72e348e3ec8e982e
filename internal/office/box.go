package office

import (
	"context"
	"errors"
	"runtime/debug"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/host"
)

const (
	// linkCheckPeriod is how soon a server notices orderd office join or leave.
	linkCheckPeriod = time.Second

	// linger is how long a box that has just sent something waits for more before it
	// starts a long poll, since ending one early costs a connection.
	linger = 250 * time.Millisecond
)

// Box is the box's end. It does nothing until its database has joined an office.
type Box struct {
	db      db.DB
	kinds   Kinds
	machine host.Machine
	log     zerolog.Logger
	version string

	// Only Run uses these.
	client *client
	pace   pace

	// latest is the link with the newest syncedAt and lastError, which the disk may lack.
	mu     sync.Mutex
	latest link
}

// NewBox makes the box's end. d must be SQLite.
func NewBox(d db.DB, kinds Kinds, m host.Machine, log zerolog.Logger) *Box {
	version := "(unknown)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		version = info.Main.Version
	}
	return &Box{db: d, kinds: kinds, machine: m, log: log, version: version, pace: newPace()}
}

// Status returns the state of the link, or ErrNotJoined.
func (b *Box) Status() (Status, error) {
	l, err := b.currentLink()
	if err != nil {
		return Status{}, err
	}
	if l == nil {
		return Status{}, ErrNotJoined
	}
	return l.status(b.db)
}

// currentLink is readLink with what this process knows beyond the disk.
func (b *Box) currentLink() (*link, error) {
	l, err := readLink(b.db)
	if err != nil || l == nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.latest.revision == l.revision {
		*l = b.latest
	}
	return l, nil
}

func (b *Box) remember(l link) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.latest = l
}

// errSuperseded ends an exchange that is no longer wanted. It is no failure.
var errSuperseded = errors.New("the exchange was superseded")

// Run syncs with the office until ctx ends.
func (b *Box) Run(ctx context.Context) {
	defer b.disconnect()
	for ctx.Err() == nil {
		l, err := b.currentLink()
		if err != nil || l == nil { // Health reports a database that cannot be read
			b.disconnect()
			b.pace = newPace()
			host.Rest(ctx, linkCheckPeriod)
			continue
		}
		started := time.Now()
		err = b.sync(ctx, *l)
		if err == nil || errors.Is(err, errSuperseded) || ctx.Err() != nil {
			continue
		}
		b.disconnect()
		revision := b.noteFailure(*l, err)
		backoff, cancel := context.WithTimeout(ctx, b.pace.failed(time.Since(started)))
		b.awaitCommand(backoff, revision)
		cancel()
	}
}

// disconnect makes the next request look the office up again, and read the --ca file again.
func (b *Box) disconnect() {
	if b.client != nil {
		b.client.close()
		b.client = nil
	}
}

func (b *Box) connect(address Address) error {
	if b.client != nil && b.client.address == address {
		return nil
	}
	b.disconnect()
	b.pace.working = false
	c, err := newClient(b.machine, address)
	if err != nil {
		return err
	}
	b.client = c
	return nil
}

// sync makes one request, and applies its answer.
func (b *Box) sync(ctx context.Context, l link) error {
	if err := b.connect(l.Address); err != nil {
		return err
	}
	sent, r, err := b.prepare(l)
	if err != nil {
		return err
	}
	started := time.Now()
	a, err := b.send(ctx, l, r)
	if err != nil {
		return err
	}
	took := time.Since(started)
	if err := l.requireSameOffice(a); err != nil {
		return err
	}
	if err := b.apply(l, sent, a); err != nil {
		return err
	}
	b.pace.answered(max(r.Objects.size(), a.Objects.size()), took)

	caughtUp := a.Cursor == a.Newest.Number && !a.Restored
	cutShort := r.Wait > 0 && a.place == l.place && took < time.Second
	if caughtUp && (len(sent) > 0 || cutShort) {
		ctx, cancel := context.WithTimeout(ctx, linger)
		defer cancel()
		b.awaitOutbox(ctx)
	}
	return nil
}

// prepare returns the entries that are to be sent next, and the request that has them.
func (b *Box) prepare(l link) ([]entry, request, error) {
	disk := b.db.Stats()
	if !disk.ReserveLow {
		if err := resumePostponed(b.db); err != nil {
			return nil, request{}, err
		}
	}
	maxBytes := b.pace.nextBatchBytes(disk.Room)
	batch, err := b.kinds.nextBatch(b.db, maxBytes)
	if err != nil {
		return nil, request{}, err
	}
	waiting, err := countWaiting(b.db)
	if err != nil {
		return nil, request{}, err
	}
	now, err := steadyNow(b.db)
	if err != nil {
		return nil, request{}, err
	}
	r := request{
		place:    l.place,
		MaxBytes: maxBytes,
		Report:   report{Version: b.version, Waiting: waiting, DiskRoom: disk.Room, Clock: b.machine.Now().UnixMilli()},
	}
	for _, e := range batch {
		offered, err := b.kinds.offer(b.db, e, now)
		if err != nil {
			return nil, request{}, err
		}
		r.Objects = append(r.Objects, offered)
	}
	if len(batch) == 0 && l.Cursor == l.Newest.Number {
		r.Wait = int(b.pace.nextWait().Seconds())
	}
	return batch, r, nil
}

// send makes the request. It gives that up if a command changes the link, and a long
// poll also as soon as there is something to send.
func (b *Box) send(ctx context.Context, l link, r request) (*answer, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		b.awaitCommand(ctx, l.revision)
		cancel(errSuperseded)
	})
	if r.Wait > 0 {
		watching.Go(func() {
			b.awaitOutbox(ctx)
			cancel(errSuperseded)
		})
	}
	a, err := b.client.send(ctx, r)
	cancel(nil)
	watching.Wait()
	if err != nil && errors.Is(context.Cause(ctx), errSuperseded) {
		return nil, errSuperseded
	}
	return a, err
}

// awaitOutbox returns when the outbox has something to send, or ctx ends.
func (b *Box) awaitOutbox(ctx context.Context) {
	for ctx.Err() == nil {
		committed := b.db.Notified()
		var ready int64
		err := b.db.QueryRow(`SELECT EXISTS (SELECT 1 FROM outbox WHERE refusal = '')`).Scan(&ready)
		if err == nil && ready != 0 {
			return
		}
		select {
		case <-ctx.Done():
		case <-committed:
		}
	}
}

// awaitCommand returns when join or leave has changed the link's revision, or ctx ends.
func (b *Box) awaitCommand(ctx context.Context, revision int64) {
	for {
		host.Rest(ctx, linkCheckPeriod)
		if ctx.Err() != nil {
			return
		}
		var stored int64
		err := b.db.QueryRow(`SELECT coalesce((SELECT revision FROM office_link), 0)`).Scan(&stored)
		if err == nil && stored != revision {
			return
		}
	}
}

// apply stores an answer together with the box's new place, so a crash loses both or neither.
func (b *Box) apply(l link, sent []entry, a *answer) error {
	if len(sent) == 0 && !a.Restored && a.place == l.place {
		return b.noteIdle(l)
	}
	disk := b.db.Stats()
	p := &application{
		kinds:      b.kinds,
		diskFull:   disk.Room != nil && *disk.Room == 0,
		reserveLow: disk.ReserveLow,
		clients:    clientIDs{},
	}
	before := l
	err := b.writeLink(&l, func(tx db.Tx) error {
		p.tx = tx
		if err := p.apply(sent, a); err != nil {
			return err
		}
		l.place = a.place
		if p.deferred {
			l.Cursor = before.Cursor
			l.lastError = db.ErrDiskFull.Error()
			return nil
		}
		return l.noteSuccess(tx)
	})
	if err != nil {
		return err
	}
	logAlarms(b.log, p.alarms)
	if a.Restored {
		b.log.Warn().Msg("the office has been restored from a backup; sending again all that this box keeps")
	}
	if p.deferred && len(sent) == 0 {
		return db.ErrDiskFull
	}
	b.logRecovery(before, l)
	return nil
}

// noteIdle handles an answer without news. It writes only the first success, and the end of an outage.
func (b *Box) noteIdle(before link) error {
	l := before
	if err := l.noteSuccess(b.db); err != nil {
		return err
	}
	b.logRecovery(before, l)
	firstSync := before.syncedAt == 0 && l.syncedAt != 0
	if l.lastError == before.lastError && !firstSync {
		b.remember(l)
		return nil
	}
	return b.writeLink(&l, func(db.Tx) error { return nil })
}

// noteSuccess sets lastError and syncedAt after an answer has been applied.
func (l *link) noteSuccess(r db.Reader) error {
	refusal, err := firstRefusal(r)
	if err != nil {
		return err
	}
	l.lastError = refusal
	var anyWaiting int64
	err = r.QueryRow(`SELECT EXISTS (SELECT 1 FROM outbox)`).Scan(&anyWaiting)
	if err != nil || anyWaiting != 0 || l.Cursor < l.Newest.Number {
		return err
	}
	l.syncedAt, err = steadyNow(r)
	return err
}

func (b *Box) logRecovery(before, after link) {
	if before.lastError != "" && after.lastError == "" {
		b.log.Info().Msg("syncing with the office works again")
	}
}

// noteFailure logs and stores an error, unless it is the same as the last. It returns
// the link's revision after that.
func (b *Box) noteFailure(l link, failure error) int64 {
	if l.lastError == failure.Error() {
		return l.revision
	}
	b.log.Warn().Err(failure).Msg("cannot sync with the office; orders wait here")
	l.lastError = failure.Error()
	b.remember(l)
	revision := l.revision
	if err := b.writeLink(&l, func(db.Tx) error { return nil }); err != nil {
		return revision // if the disk is what fails, GET /admin/office still shows the error
	}
	return l.revision
}

// writeLink runs change and saves l in one transaction. It fails with errSuperseded if a
// command, or another server on the same file, has changed the link since l was read.
func (b *Box) writeLink(l *link, change func(db.Tx) error) error {
	err := b.db.Write(func(tx db.Tx) error {
		stored, err := readLink(tx)
		if err != nil {
			return err
		}
		if stored == nil || stored.revision != l.revision {
			return errSuperseded
		}
		if err := change(tx); err != nil {
			return err
		}
		return l.save(tx)
	})
	if err == nil {
		b.remember(*l)
	}
	return err
}
