package office

// The functions here have work to do only after the office has been restored from a
// backup. Boxes then send back what it has forgotten, in any order.

// inheritFromLosers catches up on the objects that had lost to s, and came back to a
// restored office before it. It does what sendWinner and cancel could not do then.
func inheritFromLosers(s *shared, twins []twin) {
	for _, t := range twins {
		if t.lostTo() == s.ID {
			s.wantedUntil = max(s.wantedUntil, t.keyExpiresAt)
		}
		if t.DuplicateOf == s.ID && s.cancelRequestedAt == 0 {
			s.cancelRequestedAt = t.cancelRequestedAt
		}
	}
}

// breakLoop makes s new again if it comes back as a duplicate of its own duplicate,
// which takes two restores. Otherwise neither would be carried out.
func (a *arrivals) breakLoop(s *shared) error {
	last, err := a.kinds.original(a.tx, s)
	if err != nil || last.DuplicateOf != s.ID {
		return err
	}
	a.alarms = append(a.alarms, disagreement(s.ID, s.Status, statusNew))
	s.verdict = verdict{Status: statusNew}
	return nil
}

// warnIfDoubled reports an object that comes back to a restored office, after the
// office has taken a retry of it for a new one. Both may have been carried out.
func (a *arrivals) warnIfDoubled(s *shared, twins []twin) {
	if s.lostTo() != "" {
		return
	}
	if same, _ := a.matchTwins(s, twins, true); same != nil {
		a.alarms = append(a.alarms, alarm{s.ID, "this object came back after a restore, and " + same.id + " is the same request; check that only one is carried out"})
	}
}

// recall takes back a status that a restore has made the office forget. If the office
// has since decided otherwise, that stands.
func (a *arrivals) recall(s *shared, f offer) error {
	circular, err := a.isDuplicate(f.DuplicateOf)
	if err != nil {
		return err
	}
	if circular || !s.isBehind(f.Status) {
		if s.kind.Lifecycle.Finished(f.Status) {
			a.alarms = append(a.alarms, disagreement(s.ID, f.Status, s.Status))
		}
		return nil
	}
	s.verdict = f.verdict
	s.Proof = ""
	if err := a.sendWinner(s); err != nil {
		return err
	}
	s.change = a.history.nextNumber()
	return s.move(a.tx, s.verdict)
}

// isDuplicate guards against two objects that are each the duplicate of the other. A
// restored office may have seen them in the other order, and neither would be carried out.
func (a *arrivals) isDuplicate(id string) (bool, error) {
	if id == "" {
		return false, nil
	}
	s, err := a.kinds.find(a.tx, a.box.ID, id)
	return s != nil && s.DuplicateOf != "", err
}
