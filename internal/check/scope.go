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
	try := func() (Finding, Exchange, Exchange) {
		return p.reuseElsewhere(func(d *draft) { d.otherEndpoint, d.template = true, cmp.Or(p.OtherURLBody, p.Body) },
			outcomes{endpointIgnored, perEndpoint, pass})
	}
	f, first, second := try()
	if f == endpointIgnored && second.Response != first.Response {
		// Each endpoint may count its own ids. Put the counters out of step.
		p.send(p.fresh())
		f, _, second = try()
	}
	switch {
	case second.succeeded() && second.ID == "":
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
	f, _, second := p.reuseElsewhere(func(d *draft) { d.OtherClient = true }, outcomes{leak, pass, blocksOthers})
	if f == blocksOthers && !p.worksAfresh(second.draft) {
		return unclear("The second client is refused with a new key too; check --other-client-header.")
	}
	return f
}

// reuseElsewhere is reuse where a second object is right. It rules out what
// would hide one: a count that does not see it, and a {{key}} that collides.
func (p *play) reuseElsewhere(change func(*draft), o outcomes) (_ Finding, first, second Exchange) {
	f, first, second := p.reuse(change, o)
	switch {
	case p.noID() && f == o.sameID:
		d := p.fresh()
		change(&d)
		if _, grew := p.sendAndCount(d); !grew {
			f = leftOut("With --id none, this needs a --count that sees these objects too.")
		}
	case p.marksKey() && (second.refused() || f == o.sameID && second.namedByKey()):
		return p.reuse(func(d *draft) { change(d); d.mark = uuid.NewString() }, o)
	}
	return f, first, second
}
