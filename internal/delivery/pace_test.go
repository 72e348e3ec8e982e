package delivery

import (
	"math"
	"testing"
	"time"

	"orderd/internal/delivery/webhook"
)

// sendUnder sends a backlog one round trip at a time, and returns what that cost.
func sendUnder(allow func(at time.Duration) bool, roundTrip time.Duration, backlog int) (took time.Duration, requests int) {
	start := time.Unix(1e9, 0)
	p, now := newPace(webhook.MaxInFlight), start
	for backlog > 0 {
		now = later(now, p.opensAt())
		var flying []attempt
		var outcomes []webhook.Outcome
		for len(flying) < backlog && p.fits(1000) && !p.opensAt().After(now) {
			flying, outcomes = append(flying, p.start(1000, webhook.DefaultTimeout, now)), append(outcomes, webhook.Outcome{})
			if allow(now.Sub(start)) {
				outcomes[len(outcomes)-1].Verdict = webhook.Delivered
			}
		}
		now = now.Add(roundTrip)
		for i, a := range flying {
			if p.end(a, outcomes[i], now); outcomes[i].Verdict == webhook.Delivered {
				backlog--
			}
		}
		requests += len(flying)
	}
	return now.Sub(start), requests
}

// The simulation draws a few limits. This goes through them all.
func TestUnderAnyRateLimitABacklogKeepsItsPace(t *testing.T) {
	const backlog = 80
	for interval := 20 * time.Millisecond; interval <= time.Minute; interval = interval * 103 / 100 {
		for _, burst := range []float64{1, 2, 5, 20} {
			for _, roundTrip := range []time.Duration{time.Millisecond, min(interval, 20*time.Millisecond), min(interval, 100*time.Millisecond)} {
				var last time.Duration
				tokens, period, used := burst, -1.0, 0.0
				for kind, allow := range map[string]func(time.Duration) bool{
					"bucket": func(at time.Duration) bool {
						if tokens, last = min(burst, tokens+float64(at-last)/float64(interval)), at; tokens < 1 {
							return false
						}
						tokens--
						return true
					},
					"quota": func(at time.Duration) bool {
						if now := math.Floor(float64(at) / float64(interval) / burst); now != period {
							period, used = now, 0
						}
						used++
						return used <= burst
					},
				} {
					if took, requests := sendUnder(allow, roundTrip, backlog); took > 2*backlog*interval || requests > backlog*5/2 {
						t.Errorf("a %s of one each %s, %.0f at a time, over %s: %.2f times as long, in %.2f requests each",
							kind, interval, burst, roundTrip, float64(took)/float64(backlog*interval), float64(requests)/backlog)
					}
				}
			}
		}
	}
}
