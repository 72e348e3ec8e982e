package office

import (
	"context"
	"fmt"
	"sync"

	"orderd/internal/db"
)

const (
	// An honest box has one request at a time. It may have left a few behind on a dead link.
	maxRequestsPerBox = 4

	// maxWorking bounds the memory of decompressed batches, and the connections to the database.
	maxWorking = 4
)

// turns shares the office's work fairly. A box has one request worked on at a time, and
// boxes are served in the order in which they ask. So one that floods waits behind itself.
type turns struct {
	working chan struct{}

	mu    sync.Mutex
	boxes map[int64]*boxTurn
}

type boxTurn struct {
	requests int
	working  chan struct{}
}

func newTurns() *turns {
	return &turns{working: make(chan struct{}, maxWorking), boxes: map[int64]*boxTurn{}}
}

// enter admits a box's request, unless the box has too many. The caller must call leave.
func (t *turns) enter(boxID int64) (leave func(), err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	box := t.boxes[boxID]
	if box == nil {
		box = &boxTurn{working: make(chan struct{}, 1)}
		t.boxes[boxID] = box
	}
	if box.requests == maxRequestsPerBox {
		return nil, db.ErrFlood
	}
	box.requests++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		box.requests--
		if box.requests == 0 {
			delete(t.boxes, boxID)
		}
	}, nil
}

// run calls work when it is the turn of a request that has entered.
func (t *turns) run(ctx context.Context, boxID int64, work func() error) error {
	t.mu.Lock()
	box := t.boxes[boxID]
	t.mu.Unlock()

	if err := acquire(ctx, box.working); err != nil {
		return err
	}
	defer func() { <-box.working }()
	if err := acquire(ctx, t.working); err != nil {
		return err
	}
	defer func() { <-t.working }()
	return work()
}

// acquire takes a free place even if ctx has ended, but then does not wait for one.
func acquire(ctx context.Context, places chan struct{}) error {
	select {
	case places <- struct{}{}:
		return nil
	default:
	}
	select {
	case places <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%w: the request ended while it waited for its turn", db.ErrUnavailable)
	}
}
