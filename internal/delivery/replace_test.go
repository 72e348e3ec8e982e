package delivery

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	"orderd/internal/db"
	"orderd/internal/testutil/apitest"
)

// cutDB hangs in the first save, until the link is back, and then fails it.
type cutDB struct {
	db.DB
	writes        atomic.Int64
	hanging, back chan struct{}
}

func (d *cutDB) Write(fn func(db.Tx) error) error {
	if d.writes.Add(1) != 2 { // the first takes the lease
		return d.DB.Write(fn)
	}
	close(d.hanging)
	<-d.back
	return db.ErrUnavailable
}

func TestWhatARemovedDestinationGotDoesNotCountForTheNextOfItsName(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		s := b.service("server")
		d := &cutDB{DB: b.db, hanging: make(chan struct{}), back: make(chan struct{})}
		s.db = d
		b.emit("a.created")
		b.run(s)
		reconnect := sync.OnceFunc(func() { close(d.back) })
		defer reconnect()
		<-d.hanging

		var arrived atomic.Bool
		must(t, Remove(b.db, "hq"))
		_, err := Add(b.db, "hq", Settings{URL: apitest.Listen(t, func(http.ResponseWriter, *http.Request) { arrived.Store(true) })})
		must(t, err)
		reconnect()
		apitest.Eventually(t, "nothing waits", func() bool { return b.status().Waiting == 0 })
		if !arrived.Load() {
			t.Error("the event counts as delivered, and the new receiver never got it")
		}
	})
}
