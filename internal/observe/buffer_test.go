package observe

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

type disk struct {
	sync.Mutex
	full   bool
	writes []string
}

func (d *disk) Write(p []byte) (int, error) {
	d.Lock()
	defer d.Unlock()
	if d.full {
		return 0, errors.New("full")
	}
	d.writes = append(d.writes, string(p))
	return len(p), nil
}

func TestLinesAreGatheredAndResumeAfterAFullDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &disk{full: true}
		b := NewBuffer(d)
		_, _ = b.Write([]byte("lost\n"))
		b.Flush()
		d.full = false
		_, _ = b.Write([]byte("a\n"))
		_, _ = b.Write([]byte("b\n"))
		time.Sleep(gatherDelay)
		synctest.Wait()
		if got := strings.Join(d.writes, "|"); got != "a\nb\n" {
			t.Errorf("got %q", got)
		}
	})
}
