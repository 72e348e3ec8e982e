package delivery

// verdict is what a failure shows about an event that is not held yet.
type verdict int

const (
	unproven   verdict = iota // the receiver may be at fault
	likelyBad                 // it is held, but many such in a row still mean an outage
	plainlyBad                // it is held, and says nothing against the receiver
)

// judge weighs the failure of l against what else has got through.
func (s *schedule) judge(l *line, o outcome, wasProbe bool) verdict {
	overtaken := o.refused() && l.seq() < s.highestDelivered && !wasProbe
	blamed := o.refused() && o.status/100 == 4
	switch {
	case l.held || s.held >= maxHeld:
		return unproven
	case overtaken && (blamed || l.seq() < s.latestDelivered):
		return plainlyBad
	case overtaken: // but perhaps only by the probe that ended the last outage
		return likelyBad
	case l.failure != "" && s.deliveries > l.deliveries: // it has failed twice, and not for want of a receiver
		return likelyBad
	case blamed && s.deliveries > 0 && s.streak.strikes == 0: // the event before it was accepted
		return likelyBad
	}
	return unproven
}
