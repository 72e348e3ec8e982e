package sqlite

import (
	"math"
	"path/filepath"
	"sync/atomic"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
)

const (
	// maxWriteBytes is the most disk that a client's write can take. Its body of up to
	// 64 KiB is stored three times (object, event and replay), which with the indexes
	// is 256 KiB. That goes first into the WAL, and then into the database file.
	maxWriteBytes = 2 * (256 << 10)

	measureInterval = time.Second // while there is plenty of room
)

// disk keeps clients' writes from filling the disk. On a completely full disk,
// orderd could neither record a delivery nor delete anything, since both are writes.
type disk struct {
	measure  func(dir string) (free, size int64, err error) // nil if the disk cannot be measured
	measured time.Time

	room          atomic.Pointer[int64] // bytes left for clients' writes; nil if unknown
	reserveLow    atomic.Bool           // see db.Stats
	writesThatFit int                   // how many more writes are sure to fit, at maxWriteBytes each
}

// space returns the free and total bytes of the disk that holds the file at path.
func (k *disk) space(path string) (free, size int64, ok bool) {
	if k.measure == nil {
		return 0, 0, false
	}
	free, size, err := k.measure(filepath.Dir(path))
	return free, size, err == nil && size > 0
}

// full says whether clients' writes are refused.
func (k *disk) full() bool {
	room := k.room.Load()
	return room != nil && *room == 0
}

// measureRoom updates d.disk at the start of a transaction. It fails with
// db.ErrDiskFull only if even orderd's own writes must stop.
func (d *DB) measureRoom() error {
	if d.disk.writesThatFit >= maxGroupWrites && time.Since(d.disk.measured) < measureInterval {
		return nil
	}
	d.disk.measured = time.Now()

	// These count the pages that are still in the WAL too.
	var allPageBytes, usedPageBytes int64
	err := d.writer.QueryRow(`
		SELECT page_count * page_size, (page_count - freelist_count) * page_size
		FROM pragma_page_count, pragma_freelist_count, pragma_page_size`).Scan(&allPageBytes, &usedPageBytes)
	if err != nil {
		return err
	}

	// The files are measured before the disk. If a checkpoint grows the database in
	// between, the room then seems smaller than it is, and never larger.
	fileBytes := fileguard.Size(d.path) + min(fileguard.Size(d.walPath()), d.wal.limit)
	free, _, ok := d.disk.space(d.path)
	if !ok {
		// Writes go on until one fails.
		d.disk.room.Store(nil)
		d.disk.reserveLow.Store(false)
		d.disk.writesThatFit = maxGroupWrites
		return nil
	}

	available := free + fileBytes // to the database and its WAL together
	reserve := 2 * d.wal.limit    // one for the WAL, and one for orderd's own writes
	room := max(0, available-usedPageBytes-reserve)
	d.disk.room.Store(&room)
	d.disk.reserveLow.Store(available-usedPageBytes < reserve-d.wal.limit/2)
	d.disk.writesThatFit = int(min(min(room, free)/maxWriteBytes, math.MaxInt32))

	// A WAL that a reader keeps from being reset grows with every write. It must not
	// take the room that the database file needs to absorb it.
	if d.wal.heldByReader() && available-allPageBytes < reserve {
		return db.ErrDiskFull
	}
	return nil
}
