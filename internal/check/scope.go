package check

import (
	"cmp"

	"github.com/google/uuid"
)

// How far a key reaches: to another endpoint, and to another client.

func (p *play) otherEndpoint() Finding {
	if p.OtherURL == "" {
		return skipped("--other-url")
	}
	toOtherEndpoint := func(d *draft) {
		d.otherEndpoint = true
		d.template = cmp.Or(p.OtherURLBody, p.Body)
	}
	o := outcomes{sameID: endpointIgnored, newID: perEndpoint, refused: pass}
	f, first, second := p.reuseElsewhere(toOtherEndpoint, o)
	if f == endpointIgnored && second.Response != first.Response {
		// Each endpoint may count its own ids. Put the counters out of step.
		p.send(p.fresh())
		f, _, second = p.reuseElsewhere(toOtherEndpoint, o)
	}
	switch {
	case second.lacksID():
		return perEndpoint // with its id in another place
	case f == pass && !p.worksAfresh(second.draft):
		return unclear("The second endpoint refuses a new key too; check --other-url and --other-url-body.")
	}
	return want422(f, second)
}

func (p *play) otherClient() Finding {
	if len(p.OtherClient) == 0 {
		return skipped("--other-client-header")
	}
	asOtherClient := func(d *draft) { d.OtherClient = true }
	f, _, second := p.reuseElsewhere(asOtherClient, outcomes{sameID: leak, newID: pass, refused: blocksOthers})
	if f == blocksOthers && !p.worksAfresh(second.draft) {
		return unclear("The second client is refused with a new key too; check --other-client-header.")
	}
	return f
}

// reuseElsewhere is reuse for a change after which a second object would be right. It
// rules out two things that would hide such an object.
func (p *play) reuseElsewhere(change func(*draft), o outcomes) (Finding, Exchange, Exchange) {
	f, first, second := p.reuse(change, o)

	// The count may not see the object.
	if p.noID() && f == o.sameID {
		d := p.fresh()
		change(&d)
		if _, grew := p.sendAndCount(d); !grew {
			f = leftOut("With --id none, this needs a --count that sees these objects too.")
		}
		return f, first, second
	}

	// A unique field or an id that holds {{key}} may collide with the first object's.
	mayCollide := second.refused() || (f == o.sameID && second.namedByKey())
	if p.marksKey() && mayCollide {
		withNewMark := func(d *draft) {
			change(d)
			d.mark = uuid.NewString()
		}
		return p.reuse(withNewMark, o)
	}
	return f, first, second
}
