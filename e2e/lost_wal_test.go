//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// The WAL is a large file, and so a likely one to be deleted from a full disk.
func TestAStopSavesADeletedWALOnceTheDiskHasRoom(t *testing.T) {
	t.Parallel()
	dir := mount(t, newImage(t, "48M"))
	d := deploy(t, filepath.Join(dir, "orderd.db"))
	s := d.servePiped()
	for i := range 30 { // for which the file has to grow
		d.send(s.client, fmt.Sprint(i)).WantFirst(201)
	}
	filler := filepath.Join(dir, "filler")
	fillDisk(t, filler)
	must(t, os.Remove(d.db+"-wal"))
	s.awaitLine("nothing more is written")
	s.signal(syscall.SIGTERM)
	time.Sleep(time.Second) // in which it must not give up
	must(t, errors.Join(os.Remove(filler), s.wait()))
	d.audit(d.serve())
}
