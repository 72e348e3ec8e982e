package sqlite

import (
	"path/filepath"
	"sync/atomic"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
)

// largestWrite is what a client's write can add: its body is stored three times.
const largestWrite = 256 << 10

// disk keeps clients' writes from taking the last of the room, since freeing any
// takes writes too. It holds back twice the WAL's limit: once for the WAL, and
// once for the rest of orderd's own work.
type disk struct {
	measure  func(dir string) (free, size int64, err error)
	walLimit int64

	room     atomic.Pointer[int64] // for clients' writes; nil if the disk cannot be measured
	fits     int                   // so many more writes are sure to fit
	measured time.Time
}

// fitWAL gives the WAL an eighth of a small disk.
func (k *disk) fitWAL(path string) {
	k.walLimit = maxWALLimit
	if _, size, err := k.measure(filepath.Dir(path)); err == nil && size > 0 {
		k.walLimit = min(max(size/8, minWALLimit), maxWALLimit)
	}
}

func (k *disk) full() bool {
	room := k.room.Load()
	return room != nil && *room == 0
}

// measureRoom runs before a commit's jobs. While there is plenty, once a second is enough.
func (d *DB) measureRoom() error {
	k := &d.disk
	if k.fits >= maxPerCommit && time.Since(k.measured) < time.Second {
		return nil
	}
	k.measured = time.Now()
	var all, used int64 // of the pages, whether or not they have reached the file from the WAL
	if err := d.writer.QueryRow(`SELECT page_count * page_size, (page_count - freelist_count) * page_size
		FROM pragma_page_count, pragma_freelist_count, pragma_page_size`).Scan(&all, &used); err != nil {
		return err
	}
	// In this order, a checkpoint that grows the file meanwhile makes no room seem to appear.
	ours := fileguard.Size(d.path) + min(fileguard.Size(d.path+"-wal"), k.walLimit)
	free, size, err := k.measure(filepath.Dir(d.path))
	if err != nil || size == 0 {
		k.fits = maxPerCommit
		k.room.Store(nil)
		return nil //nolint:nilerr // writes go on until one fails
	}
	room := max(0, free+ours-used-2*k.walLimit)
	k.fits = int(min(min(room, free)/(2*largestWrite), 1<<30)) // each goes into the WAL, and then into the file
	if k.room.Store(&room); d.walTolerated > 0 && free+ours-all < 2*k.walLimit {
		return db.ErrDiskFull // for all, or a WAL that a reader holds would take the room for its own checkpoint
	}
	return nil
}
