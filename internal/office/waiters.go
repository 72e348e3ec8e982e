package office

import (
	"context"
	"slices"
	"sync"
	"time"

	"orderd/internal/db"
	"orderd/internal/host"
)

const (
	// A commit of this process is noticed at once, and another server's at the next poll.
	pollPeriod     = time.Second
	minPollSpacing = 100 * time.Millisecond

	// maxWaitersPerBox leaves room for two boxes under one name, and for long polls
	// that a proxy keeps open after their box has hung up. One more releases the oldest.
	maxWaitersPerBox = 4
)

// waiters are the long polls of idle boxes. One goroutine reads the database for all
// of them, and runs only while there are any.
type waiters struct {
	db db.DB

	mu        sync.Mutex
	byBox     map[int64][]*waiter
	stopWatch context.CancelFunc
}

type waiter struct {
	newest int64 // the change that the box has
	wake   context.CancelFunc
}

func newWaiters(d db.DB) *waiters { return &waiters{db: d, byBox: map[int64][]*waiter{}} }

// wait returns when the box's newest change is another, the time is up or ctx ends.
func (all *waiters) wait(ctx context.Context, boxID, newest int64, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	w := &waiter{newest: newest, wake: cancel}
	all.add(boxID, w)
	defer all.remove(boxID, w)
	<-ctx.Done()
}

func (all *waiters) add(boxID int64, w *waiter) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.byBox) == 0 {
		ctx, stop := context.WithCancel(context.Background())
		all.stopWatch = stop
		go all.watch(ctx)
	}
	list := all.byBox[boxID]
	if len(list) == maxWaitersPerBox {
		list[0].wake()
		list = list[1:]
	}
	all.byBox[boxID] = append(list, w)
}

func (all *waiters) remove(boxID int64, w *waiter) {
	all.mu.Lock()
	defer all.mu.Unlock()
	list := slices.DeleteFunc(all.byBox[boxID], func(other *waiter) bool { return other == w })
	if len(list) > 0 {
		all.byBox[boxID] = list
		return
	}
	delete(all.byBox, boxID)
	if len(all.byBox) == 0 {
		all.stopWatch()
	}
}

func (all *waiters) watch(ctx context.Context) {
	for ctx.Err() == nil {
		committed := all.db.Notified()
		spaced := time.Now().Add(minPollSpacing)
		all.wakeChanged()
		select {
		case <-ctx.Done():
		case <-host.Tick(pollPeriod):
		case <-committed:
			sleep(ctx, time.Until(spaced))
		}
	}
}

// wakeChanged ignores a failure of the database. The next poll may succeed, and each
// box's own request reports the failure when its wait is over.
func (all *waiters) wakeChanged() {
	rows := all.db.Query(`
		SELECT box_id, coalesce((SELECT max(change_number) FROM box_history WHERE box_id = boxes.box_id), 0) FROM boxes`)
	newest := map[int64]int64{}
	for row := range rows {
		var boxID, number int64
		if err := row.Scan(&boxID, &number); err != nil {
			return
		}
		newest[boxID] = number
	}

	all.mu.Lock()
	defer all.mu.Unlock()
	for boxID, list := range all.byBox {
		for _, w := range list {
			if newest[boxID] != w.newest { // it is lower after a restore
				w.wake()
			}
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
