package observe

import (
	"errors"
	"io"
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

func TestAStalledOutputCostsWholeLinesAndNoWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		b, line, start := NewBuffer(w), strings.Repeat("x", 999)+"\n", time.Now()
		const lines = 3 * maxWaitingBytes / 1000
		for range lines {
			_, _ = io.WriteString(b, line)
		}
		if time.Since(start) != 0 || b.Flush() || time.Since(start) != flushTimeout {
			t.Errorf("writing and a flush took %s", time.Since(start))
		}
		_, _ = io.WriteString(b, "later\n")
		go func() { b.Flush(); w.Close() }()
		got, _ := io.ReadAll(r)
		const kept = maxWaitingBytes / 1000
		if string(got) != strings.Repeat(line, kept)+"later\n" || b.dropped.Load() != lines-kept {
			t.Errorf("%d bytes came out and %d lines were dropped", len(got), b.dropped.Load())
		}
	})
}

// smallDisk takes only so many bytes.
type smallDisk struct {
	free int
	text string
}

func (d *smallDisk) Write(p []byte) (n int, err error) {
	if n = min(len(p), d.free); n < len(p) {
		err = errors.New("full")
	}
	d.free, d.text = d.free-n, d.text+string(p[:n])
	return n, err
}

func TestALineCutShortDoesNotSpoilTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &smallDisk{free: 6}
		b := NewBuffer(d)
		for _, lines := range []string{"one\ntwo\nthree\n", "four\n", "five\n"} {
			if lines == "five\n" {
				d.free = 100
			}
			_, _ = io.WriteString(b, lines)
			b.Flush()
		}
		if d.text != "one\ntw\nfive\n" || b.dropped.Load() != 3 {
			t.Errorf("got %q, and %d dropped", d.text, b.dropped.Load())
		}
	})
}
