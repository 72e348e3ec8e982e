package delivery

import (
	"fmt"
	"testing"
	"time"

	"orderd/internal/delivery/webhook"
)

// Requests that are in flight together can be answered in any order.
func TestNoLaterAnswerShortensThePauseOfA429(t *testing.T) {
	t.Parallel()
	const pause = 10 * time.Minute
	laterAnswers := map[string]webhook.Outcome{
		"a 429 with a shorter wait": {Verdict: webhook.Busy, Reason: "429", StopsAll: true, RetryAfter: time.Second},
		"a 429 that names no wait":  {Verdict: webhook.Busy, Reason: "429", StopsAll: true},
		"a refusal":                 {Verdict: webhook.Refused, Reason: "500"},
		"a delivery":                {Verdict: webhook.Delivered},
	}
	for name, laterAnswer := range laterAnswers {
		t.Run(name, func(t *testing.T) {
			q := newQueue(0)
			for seq := int64(1); seq <= 3; seq++ {
				q.add(fmt.Sprint(seq), pending{seq: seq})
			}
			s := newScheduler(q, webhook.MaxInFlight)
			now := time.Unix(1e9, 0)
			first := s.start(q.objects["1"], 0, webhook.DefaultTimeout, now)
			second := s.start(q.objects["2"], 0, webhook.DefaultTimeout, now)

			s.finish(first, webhook.Outcome{Verdict: webhook.Busy, Reason: "429", StopsAll: true, RetryAfter: pause}, now)
			s.finish(second, laterAnswer, now)

			if o, _ := s.next(now.Add(pause - time.Second)); o != nil {
				t.Errorf("event %d may go during the pause", o.seq())
			}
			if o, _ := s.next(now.Add(pause)); o == nil {
				t.Error("no event may go after the pause")
			}
		})
	}
}
