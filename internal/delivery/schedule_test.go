package delivery

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

func TestDifferentObjectsOverlapUpTo32(t *testing.T) {
	w := newWorld(t, always(accepted))
	w.create(3200)
	w.run(10*time.Second + 50*time.Millisecond)
	if w.want(3200, 0); w.mostAloft != 32 || len(w.requests) != 3200 {
		t.Errorf("%d at once, %d in all", w.mostAloft, len(w.requests))
	}
}

func TestAnOutageCostsOneRequestAMinuteAndHoldsNothing(t *testing.T) {
	for _, status := range []int{0, 401, 500, 503} {
		for _, backlog := range []int{1, 5, 100_000} {
			w := newWorld(t, always(failure(status)))
			w.create(backlog)
			if n := w.run(2 * time.Minute); n > 50 {
				t.Errorf("%d, %d waiting: %d requests in the first two minutes", status, backlog, n)
			}
			n := 0
			for range 60 { // orders go on coming
				w.create(1)
				n += w.run(30 * time.Second)
			}
			if n < 30 || n > 35 || w.mostHeld > 0 {
				t.Errorf("%d, %d waiting: %d requests in 30 minutes, and %d held", status, backlog, n, w.mostHeld)
			}
		}
	}
}

func TestAReceiverThatWasAwayForNSecondsIsFoundWithinNMoreAndAMinute(t *testing.T) {
	for _, takes := range []time.Duration{0, attemptTimeout} {
		for _, backlog := range []int{1, 20, 500} {
			for away := time.Second; away < time.Hour; away = away * 5 / 2 {
				w := newWorld(t, always(failure(0)))
				w.takes = func(int64) time.Duration { return takes }
				w.create(backlog)
				w.run(away)
				w.answer, w.takes = always(accepted), func(int64) time.Duration { return 0 }
				w.run(max(min(away, time.Minute), takes) + 100*time.Millisecond)
				if len(w.delivered) == 0 {
					t.Fatalf("%d waiting, away for %s, failing in %s: not found", backlog, away, takes)
				}
				w.run(takes + 2*time.Second)
				w.want(backlog, 0)
			}
		}
	}
}

func TestARefusedEventHoldsOnlyItsObject(t *testing.T) {
	for _, status := range []int{0, 422, 500, 503} {
		w := newWorld(t, refusing(status, 1, 1))
		w.objects = []string{"a", "a", "a"}
		if w.run(time.Hour); w.run(10*time.Minute) > 11 {
			t.Errorf("%d: a lone event is tried more than once a minute", status)
		}
		w.create(1)
		w.run(150 * time.Millisecond) // the time of one request
		if len(w.delivered) != 1 {
			t.Fatalf("%d: a new event waits behind the refused one", status)
		}
		w.run(time.Second)
		w.want(1, 1)
		w.answer = always(accepted)
		w.run(time.Minute + time.Second)
		w.want(4, 0)
	}
}

func TestAnEventThatIsRefusedStraightAfterADeliveryIsHeld(t *testing.T) {
	w := newWorld(t, refusing(422, 2, 2))
	for range 2 {
		w.create(1)
		w.run(time.Second)
	}
	w.want(1, 1)
}

func TestAnEventThatFailsAfterLaterOnesAreDeliveredIsHeld(t *testing.T) {
	for _, status := range []int{0, 500, 503} {
		w := newWorld(t, refusing(status, 1, 1))
		w.takes = func(seq int64) time.Duration { return time.Second / time.Duration(seq) }
		w.create(5)
		w.run(3 * time.Second)
		w.want(4, 1)
	}
}

func TestAnOutageInTheMiddleOfABacklogHoldsNothing(t *testing.T) {
	for _, status := range []int{0, 500, 503} {
		w := newWorld(t, refusing(status, 50, 5000))
		w.create(5000)
		w.run(time.Hour)
		w.want(49, 0)
	}
}

func TestASecondOutageDoesNotTurnTheBacklogIntoHeldEvents(t *testing.T) {
	for _, status := range []int{0, 500, 503} {
		w := newWorld(t, always(failure(status)))
		w.create(5000)
		for w.run(100 * time.Millisecond); len(w.delivered) < 100; w.run(50 * time.Millisecond) {
			w.answer = always(accepted)
		}
		w.answer = always(failure(status))
		if n := w.run(time.Hour); n > 150 || w.held > 2*maxInFlight {
			t.Errorf("%d: %d requests in an hour, and %d held", status, n, w.held)
		}
	}
}

func TestEventsGetPastAThousandRefusedOnes(t *testing.T) {
	for _, refused := range []int{31, 32, 33, 100, 1000} {
		for _, status := range []int{422, 500} {
			w := newWorld(t, refusing(status, 1, int64(refused)))
			w.create(refused + 5)
			w.run(10 * time.Second)
			w.want(5, refused)

			if w.run(5 * time.Minute); w.run(10*time.Minute) > 11 {
				t.Errorf("%d held events are tried more than once a minute while nothing gets through", refused)
			}
			n := 0
			for range 120 {
				w.create(1)
				n += w.run(time.Second) - 1
			}
			if w.want(125, refused); n > 3*refused+2*120 {
				t.Errorf("%d held events were tried %d times in two minutes", refused, n)
			}
			w.answer = always(accepted)
			w.run(80 * time.Second)
			w.want(125+refused, 0)
		}
	}
}

func TestBeyondAThousandHeldObjectsTheRestWait(t *testing.T) {
	w := newWorld(t, refusing(422, 1, 1100))
	w.create(1101)
	w.run(time.Minute)
	w.create(10)
	w.run(time.Minute)
	w.want(1, 1000)
	w.answer = always(accepted)
	w.run(2 * time.Minute)
	w.want(1111, 0)
}

func TestEventsThatHangLeaveRoomForTheRest(t *testing.T) {
	w := newWorld(t, refusing(0, 1, 40))
	w.takes = func(seq int64) time.Duration {
		if seq <= 40 {
			return attemptTimeout
		}
		return 0
	}
	w.create(41)
	w.run(time.Minute)
	for i := range 100 {
		w.create(1)
		if w.run(100 * time.Millisecond); len(w.delivered) != i+2 {
			t.Fatalf("event %d waited", i)
		}
		w.run(time.Second)
	}
	w.want(101, 40)
}

func TestHeldEventsDoNotHideTheEndOfAnOutage(t *testing.T) {
	w := newWorld(t, refusing(422, 1, 100))
	w.create(101)
	w.run(time.Hour)
	before := w.answer
	w.answer = always(failure(0))
	w.create(1)
	w.run(20 * time.Second)
	w.answer = before
	w.run(20 * time.Second)
	w.want(2, 100)
}

func TestRetryAfterStopsEveryRequest(t *testing.T) {
	for _, status := range []int{429, 503} {
		w := newWorld(t, always(outcome{status, "busy", 10 * time.Minute}))
		w.create(100)
		w.run(time.Second)
		w.create(1)
		w.answer = always(accepted)
		if n := w.run(10*time.Minute - time.Second); n > 0 {
			t.Errorf("%d: %d requests came too early", status, n)
		}
		w.run(2 * time.Second)
		w.want(101, 0)
	}
}

func TestARetryAfterForOneEventHoldsNoOther(t *testing.T) {
	w := newWorld(t, func(seq int64) outcome {
		if seq == 1 {
			return outcome{503, "later", time.Hour}
		}
		return accepted
	})
	w.create(100)
	if w.run(59 * time.Minute); len(w.delivered) != 99 || len(w.requests) != 100 {
		t.Errorf("%d delivered in %d requests", len(w.delivered), len(w.requests))
	}
}

func TestWhateverTheReceiverDoesEventsArriveInOrderAndNoneIsForgotten(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		var failing float64
		w := newWorld(t, nil)
		w.takes = func(int64) time.Duration { return time.Duration(random.IntN(300)) * time.Millisecond }
		w.answer = func(seq int64) outcome {
			for i, object := range w.objects[:seq-1] {
				if object == w.objects[seq-1] && w.delivered[int64(i+1)] == 0 {
					t.Fatalf("seed %d: %d was sent before %d was delivered", seed, seq, i+1)
				}
			}
			if random.Float64() < failing {
				return failure([]int{0, 400, 429, 500, 503}[random.IntN(5)])
			}
			return accepted
		}
		w.run(time.Second)
		for range 40 {
			failing = []float64{0, 0.2, 0.9, 1}[random.IntN(4)]
			for range random.IntN(30) {
				w.objects = append(w.objects, fmt.Sprint(len(w.objects)/4+random.IntN(20)))
			}
			w.run(time.Duration(random.IntN(5000)) * time.Millisecond)

			rows := rowsOf(w.schedule)
			for seq := int64(1); seq <= w.reached; seq++ {
				if _, row := rows[seq]; row == (w.delivered[seq] > 0) {
					t.Fatalf("seed %d: event %d: has a row: %v, and was delivered at %s", seed, seq, row, w.delivered[seq])
				}
			}
		}
		failing = 0
		w.run(2 * time.Minute)
		if w.want(len(w.objects), 0); len(w.lines)+w.failing+w.bodyBytes+w.inFlight+w.retrying != 0 {
			t.Errorf("seed %d: something is left: %+v", seed, w.schedule)
		}
	}
}
