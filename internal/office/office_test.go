package office

import (
	"bytes"
	"compress/gzip"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"
)

// Boxes keep proofs for years, and an upgraded office must still accept them. The
// expected values come from Python's hmac.
func TestProofsAndOfficeIDsNeverChange(t *testing.T) {
	k := secret("secret")
	o := origin{
		Kind: "order", ID: "id", Client: "alice", Key: "k", RequestHash: "hash", TakenAt: 1, KeyWindow: 2,
		Fields: fieldMap{"side": jsontext.Value(`"\u0062uy"`), "metadata": jsontext.Value(`{"z": 1.0, "a": "é<"}`)},
	}
	v, err := k.sign("north", o, verdict{Status: "rejected", Reason: "no", DuplicateOf: "d", ConflictsWith: "c"})
	if err != nil {
		t.Fatal(err)
	}
	if v.Proof != "N8moafCS0sOnu3DebUWUoQ" || k.officeID() != "lki3p1YlLXAJPe-cBImjRQ" {
		t.Errorf("the proof is %s, and the office %s", v.Proof, k.officeID())
	}
}

func TestDecompressionStopsAtTheLimit(t *testing.T) {
	var member bytes.Buffer
	w := gzip.NewWriter(&member)
	_, err := w.Write(make([]byte, 1<<20))
	if err := errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	bomb := Message{Body: bytes.Repeat(member.Bytes(), 500), Gzipped: true}

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err = bomb.decode(new(request), MaxRequestBytes)
	runtime.ReadMemStats(&after)
	allocated := after.TotalAlloc - before.TotalAlloc
	if !errors.Is(err, errTooLarge) || allocated > 16<<20 {
		t.Errorf("500 MiB of zeros gave %v, and allocated %d bytes", err, allocated)
	}
}

func TestABatchSettlesAtWhatItsLinkCarriesInTime(t *testing.T) {
	for bytesPerSecond, want := range map[int]int{1000: minBatchBytes, 20_000: 80_000, 10_000_000: maxBatchBytes} {
		p := newPace()
		for range 5 {
			p.answered(p.batchBytes, time.Duration(p.batchBytes)*time.Second/time.Duration(bytesPerSecond))
		}
		if p.batchBytes < want-1 || p.batchBytes > want {
			t.Errorf("at %d bytes a second a batch has %d bytes, want %d", bytesPerSecond, p.batchBytes, want)
		}
		p.failed(time.Second)
		if p.batchBytes != minBatchBytes {
			t.Errorf("after a failure a batch has %d bytes", p.batchBytes)
		}
	}
}

func TestBackoffGrowsToItsLimitAndEndsWithAnAnswer(t *testing.T) {
	p := newPace()
	var wait time.Duration
	for range 100 {
		wait = p.failed(time.Second)
	}
	if wait < maxBackoff/2 || wait > maxBackoff || p.nextWait() != 0 {
		t.Errorf("in a long outage the box waits %s, and asks the office to wait %s", wait, p.nextWait())
	}
	p.answered(0, time.Second)
	if wait := p.failed(time.Second); wait > minBackoff {
		t.Errorf("after an answer, a failure makes the box wait %s", wait)
	}
}

func TestLongPollsShortenBehindAProxyThatEndsThem(t *testing.T) {
	for _, proxyTimeout := range []time.Duration{10 * time.Second, 15 * time.Second, 30 * time.Second} {
		p := newPace()
		failures := 0
		for range 2 * shortPolls {
			wait := p.nextWait()
			if wait >= proxyTimeout {
				failures++
				p.failed(proxyTimeout)
				continue
			}
			p.answered(0, wait)
		}
		if failures != 2 {
			t.Errorf("behind a proxy that waits %s, %d of %d polls failed, want 2", proxyTimeout, failures, 2*shortPolls)
		}
	}
}
