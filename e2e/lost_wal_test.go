//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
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
	d.wantADeletedWALSaved(s, func() error { return os.Remove(filler) })
}

func TestAStopThatCannotSaveADeletedWALSaysSo(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.servePiped()
	d.send(s.client, "lost").WantFirst(201)
	must(t, unix.Prlimit(s.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{}, nil)) // every write is an I/O error
	must(t, os.Remove(d.db+"-wal"))
	s.signal(syscall.SIGTERM)
	s.awaitLine("restore a backup")
	if err := s.wait(); s.cmd.ProcessState.ExitCode() != 1 {
		t.Errorf("got %v, want status 1", err)
	}
}

func TestAStopRaisesNoAlarmOverAWALThatIsStillThere(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	d.send(s.client, "kept").WantFirst(201)
	must(t, unix.Prlimit(s.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{}, nil))
	must(t, os.Remove(d.db+"-shm"))
	s.stop()
	d.audit(d.serve())
}
