package check

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	racers = 16
	races  = 3 // a race can come out right by luck
)

type situation struct {
	name, sent string
	essential  bool // if it is unclear, the endpoint cannot be judged
	play       func(*play) Finding
}

func situations() []situation {
	return []situation{
		{"fresh keys", "both bodies, on three new keys", true, (*play).freshKeys},
		{"lost response", "a request, then again", true, (*play).lostResponse},
		{"reordered members", "again, in another order", false, (*play).reordered},
		{"null for missing", "again, with a null field", false, (*play).nullField},
		{"another amount", "again, with the other body", true, (*play).otherPayload},
		{"another endpoint", "again, to the other URL", false, (*play).otherEndpoint},
		{"another client", "again, as the other client", false, (*play).otherClient},
		{"race", "16 at once, up to 3 times", false, func(p *play) Finding { return p.races(p.Body) }},
		{"race of two payloads", "8 of each, up to 3 times", false, func(p *play) Finding { return p.races(p.OtherBody) }},
		{"refusal, corrected", "invalid, then valid, one key", false, (*play).corrected},
		{"quoted key", "again, with the key in quotes", false, (*play).quotedKey},
		{"expiry", "again, after the window", false, (*play).expiry},
	}
}

// outcomes are the findings for what a second request on a used key can get.
type outcomes struct{ sameID, newID, refused Finding }

// reuse makes an object, and then sends its key again with a change.
func (p *play) reuse(change func(*Exchange), o outcomes) (_ Finding, first, second Exchange) {
	if first = p.send(p.fresh()); !first.created() {
		return unexpected, first, second
	}
	second = first
	change(&second)
	switch second = p.send(second); {
	case second.refused():
		return o.refused, first, second
	case !second.created():
		return unexpected, first, second
	case second.ID == first.ID:
		return o.sameID, first, second
	default:
		return o.newID, first, second
	}
}

func (p *play) freshKeys() Finding {
	other := p.fresh()
	other.Body = p.OtherBody
	a, b, c := p.send(p.fresh()), p.send(p.fresh()), p.send(other)
	switch {
	case a.Error != "":
		return unclear("There was no answer: " + a.Error)
	case a.Status/100 != 2 || b.Status/100 != 2 || c.Status/100 != 2:
		return unclear("Both bodies must succeed, as often as they are sent with a new key; check them, the URL and the headers. -v shows the answers.")
	case !a.created() || !b.created() || !c.created():
		return unclear("A response has no id at " + p.ID + "; say where it is with --id.")
	case a.ID == b.ID || a.ID == c.ID || b.ID == c.ID:
		return unclear("Two fresh keys did not give two different ids, so a duplicate would look like a replay; check --id and --key-header.")
	}
	return pass
}

// lostResponse keeps the response that a real client would have lost, to compare.
func (p *play) lostResponse() Finding {
	f, first, second := p.reuse(func(*Exchange) {}, outcomes{pass, keyIgnored, retryRefused})
	if f == pass && (first.Status != second.Status || first.Response != second.Response) {
		return notOriginal
	}
	return f
}

func (p *play) reordered() Finding {
	f, _, _ := p.reuse(func(e *Exchange) { e.Body = reverseMembers(e.Body) }, outcomes{pass, rawBytesDuplicate, rawBytes})
	return f
}

// reverseMembers changes the spacing too, in case there is only one member.
func reverseMembers(object string) string {
	var members []string
	dec := json.NewDecoder(strings.NewReader(object))
	_, _ = dec.Token() // Load has checked the object
	for dec.More() {
		name, _ := dec.Token()
		quoted, _ := json.Marshal(name)
		var value json.RawMessage
		_ = dec.Decode(&value)
		members = append(members, string(quoted)+" : "+string(value))
	}
	slices.Reverse(members)
	return "{ " + strings.Join(members, " , ") + " }"
}

func (p *play) nullField() Finding {
	fields, _ := members(p.Body)
	if _, set := fields[p.OptionalField]; set || len(fields) == 0 {
		return skipped("a --body with fields, and an --optional-field that is not one of them,")
	}
	name, _ := json.Marshal(p.OptionalField)
	withNull := strings.Replace(p.Body, "{", "{"+string(name)+":null,", 1)
	f, _, _ := p.reuse(func(e *Exchange) { e.Body = withNull }, outcomes{pass, payloadInKey, nullDistinct})
	return f
}

func (p *play) otherPayload() Finding {
	f, _, second := p.reuse(func(e *Exchange) { e.Body = p.OtherBody }, outcomes{payloadIgnored, payloadInKey, pass})
	return want422(f, second)
}

func want422(f Finding, e Exchange) Finding {
	if f == pass && e.Status != http.StatusUnprocessableEntity {
		return otherStatus
	}
	return f
}

func (p *play) otherEndpoint() Finding {
	if p.OtherURL == "" {
		return skipped("--other-url")
	}
	try := func() (Finding, Exchange, Exchange) {
		return p.reuse(func(e *Exchange) { e.URL, e.Body = p.OtherURL, cmp.Or(p.OtherURLBody, p.Body) },
			outcomes{endpointIgnored, perEndpoint, pass})
	}
	f, first, second := try()
	if f == endpointIgnored && second.Response != first.Response {
		// Each endpoint may count its own ids. Put the counters out of step.
		p.send(p.fresh())
		f, _, second = try()
	}
	switch {
	case second.Status/100 == 2 && second.ID == "":
		return perEndpoint // with its id in another place
	case f == pass && !p.worksAfresh(second):
		return unclear("The second endpoint refuses a new key too; check --other-url and --other-url-body.")
	}
	return want422(f, second)
}

func (p *play) otherClient() Finding {
	if len(p.OtherClient) == 0 {
		return skipped("--other-client-header")
	}
	f, _, second := p.reuse(func(e *Exchange) { e.OtherClient = true }, outcomes{leak, pass, blocksOthers})
	if f == blocksOthers && !p.worksAfresh(second) {
		return unclear("The second client is refused with a new key too; check --other-client-header.")
	}
	return f
}

// worksAfresh shows whether it was the key that got e refused.
func (p *play) worksAfresh(e Exchange) bool {
	e.Key = p.fresh().Key
	return p.send(e).Status/100 == 2
}

// races sends one key with the usual body and with rival, which may be the same.
func (p *play) races(rival string) Finding {
	worst := pass
	for range races {
		requests := slices.Repeat([]Exchange{p.fresh()}, racers)
		for i := 1; i < racers; i += 2 {
			requests[i].Body = rival
		}
		switch f := judgeRace(p.race(requests)); {
		case f.Verdict == Unsafe:
			return f
		case f != pass && worst.Verdict != Unclear:
			worst = f
		}
	}
	return worst
}

func judgeRace(answers []Exchange) Finding {
	i := slices.IndexFunc(answers, Exchange.created)
	if i < 0 {
		return unexpected
	}
	winner := answers[i]
	some := func(match func(Exchange) bool) bool { return slices.ContainsFunc(answers, match) }
	switch {
	case some(func(e Exchange) bool { return e.created() && e.ID != winner.ID }):
		return checkThenInsert
	case some(func(e Exchange) bool { return e.created() && e.Body != winner.Body }):
		return payloadIgnored
	case some(func(e Exchange) bool { return !e.created() && !e.refused() }):
		return unexpected
	case some(func(e Exchange) bool { return e.refused() && e.Body == winner.Body }):
		return inFlight
	case some(func(e Exchange) bool { return e.refused() && e.Status != http.StatusUnprocessableEntity }):
		return otherStatus
	}
	return pass
}

func (p *play) corrected() Finding {
	if p.InvalidBody == "" {
		return skipped("--invalid-body")
	}
	e := p.fresh()
	e.Body = p.InvalidBody
	if !p.send(e).refused() {
		return unclear("--invalid-body was not refused with a 4xx.")
	}
	e.Body = p.Body
	switch e = p.send(e); {
	case e.created():
		return pass
	case e.refused():
		return storedEarly
	default:
		return unexpected
	}
}

func (p *play) quotedKey() Finding {
	f, _, _ := p.reuse(func(e *Exchange) { e.Key = `"` + e.Key + `"` }, outcomes{pass, quotesCount, quotesCount})
	return f
}

func (p *play) expiry() Finding {
	if p.Window == 0 {
		return skipped("--window")
	}
	f, _, _ := p.reuse(func(*Exchange) {
		select {
		case <-time.After(p.Window + p.Window/10):
		case <-p.ctx.Done():
		}
	}, outcomes{keptLonger, pass, keptLonger})
	return f
}
