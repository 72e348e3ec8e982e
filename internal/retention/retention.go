// Package retention frees the disk of keys, events and objects that nobody needs
// any more. It deletes nothing that a destination has yet to be given.
package retention

import (
	"context"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/observe"
	"orderd/internal/resource"
)

// Policy says which events and objects are deleted.
type Policy struct {
	Retain     time.Duration // events and finished objects, or 0 to keep them
	RetainOpen time.Duration // unfinished objects, or 0 to keep them
	Kinds      []resource.Kind
}

// Run deletes in small writes until ctx ends.
func (p Policy) Run(ctx context.Context, d db.DB, log zerolog.Logger) {
	var running sync.WaitGroup
	for _, s := range p.sweeps() {
		trouble := observe.Trouble(log, "retention failed")
		running.Go(func() {
			s.Run(ctx, d, func(_ int64, err error) { trouble(err) })
		})
	}
	running.Wait()
}

func (p Policy) sweeps() []*Sweep {
	var all []*Sweep
	if p.Retain > 0 {
		all = append(all, &Sweep{age: p.Retain, deleteBatch: p.deleteEvents})
	}
	if p.RetainOpen > 0 {
		for _, kind := range p.Kinds {
			deleteOpen := func(tx db.Tx, after, limit int64) (batch, error) {
				return p.deleteOpen(tx, kind, after, limit)
			}
			all = append(all, &Sweep{age: p.RetainOpen, deleteBatch: deleteOpen})
		}
	}
	return all
}
