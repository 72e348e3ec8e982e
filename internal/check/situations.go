package check

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
)

type situation struct {
	name, sent string
	essential  bool // if it is unclear, the endpoint cannot be judged
	play       func(*play) Finding
}

func situations() []situation {
	return []situation{
		{"fresh keys", "both bodies, on three new keys", true, (*play).freshKeys},
		{"lost response", "again, and after lost answers", true, (*play).lostResponse},
		{"reordered members", "again, in another order", false, counted((*play).reordered)},
		{"null for missing", "again, with a null field", false, counted((*play).nullField)},
		{"another amount", "again, with the other body", true, counted((*play).otherPayload)},
		{"another endpoint", "again, to the other URL", false, counted((*play).otherEndpoint)},
		{"another client", "again, as the other client", false, counted((*play).otherClient)},
		{"race", "16 at once, up to 3 times", false, counted((*play).raceOfOne)},
		{"race of two payloads", "8 of each, up to 3 times", false, counted((*play).raceOfTwo)},
		{"refusal, corrected", "invalid, then valid, one key", false, counted((*play).corrected)},
		{"quoted key", "again, with the key in quotes", false, counted((*play).quotedKey)},
		{"expiry", "again, after the window", false, counted((*play).expiry)},
		{"close numbers", "again, with a digit changed", false, counted((*play).closeNumbers)},
		{"hang-up", "hang up midway, then again", false, (*play).hangUps},
		{"crash", "kill under load, then again", true, (*play).crashes},
	}
}

// counted makes one round of a situation.
func counted(try func(*play) Finding) func(*play) Finding {
	return func(p *play) Finding { return p.round(hiddenDuplicate, func() Finding { return try(p) }) }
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
	second = p.send(second)
	return o.of(first, second), first, second
}

func (o outcomes) of(first, second Exchange) Finding {
	switch {
	case second.refused():
		return o.refused
	case !second.created():
		return unexpected
	case second.ID == first.ID:
		return o.sameID
	default:
		return o.newID
	}
}

func (p *play) freshKeys() Finding {
	a, b, c := p.send(p.fresh()), p.send(p.fresh()), p.send(p.freshWith(p.OtherBody))
	made := p.tally(3)
	switch {
	case a.Error != "":
		return unclear("There was no answer: " + a.Error)
	case a.Status/100 != 2 || b.Status/100 != 2 || c.Status/100 != 2:
		return unclear("Both bodies must succeed, as often as they are sent with a new key; check them, the URL, the headers, and where the key goes (--key-header, --key-field). -v shows the answers.")
	case !a.created() || !b.created() || !c.created():
		return unclear("A response has no id at " + p.ID + "; say where it is with --id.")
	case a.ID == b.ID || a.ID == c.ID || b.ID == c.ID:
		return unclear("Two fresh keys did not give two different ids, so a duplicate would look like a replay; check --id, and where the key goes (--key-header, --key-field).")
	case p.count != nil && made != 3:
		return unclear(fmt.Sprintf("Three objects were made, but --count changed by %d; it must count the objects of --url, while nothing else makes any.", made))
	}
	return pass
}

func (p *play) lostResponse() Finding {
	f := p.round(hiddenDuplicate, p.plainRetry)
	if !f.harmless() {
		return f
	}
	return worse(f, p.dropAnswers(f == retryRefused))
}

// plainRetry keeps the first response, to compare the second with it.
func (p *play) plainRetry() Finding {
	f, first, second := p.reuse(func(*Exchange) {}, outcomes{pass, keyIgnored, retryRefused})
	switch {
	case f == pass && (first.Status != second.Status || first.Response != second.Response):
		return notOriginal
	case f == keyIgnored && p.KeyField == "":
		if name := p.headerThatWorks(); name != "" {
			return unclear(fmt.Sprintf("The server ignores %s, but reads a key from %s; give --key-header %[2]s.", p.KeyHeader, name))
		}
	}
	return f
}

// headerThatWorks tries the other names that keys commonly go by.
func (p *play) headerThatWorks() string {
	for _, name := range []string{keyHeader, "X-Idempotency-Key", "X-Request-Id", "Request-Id"} {
		if strings.EqualFold(name, p.KeyHeader) {
			continue
		}
		e := p.fresh()
		e.KeyHeader = name
		if first, second := p.send(e), p.send(e); first.created() && (first.ID == second.ID || second.refused()) {
			return name
		}
	}
	return ""
}

func (p *play) reordered() Finding {
	f, _, _ := p.reuse(func(e *Exchange) { e.Body = p.reversed(e.Body) }, outcomes{pass, rawBytesDuplicate, rawBytes})
	return f
}

func (p *play) nullField() Finding {
	if p.Form {
		return leftOut("A form has no null.")
	}
	fields, _ := p.members(p.Body)
	if _, set := fields[p.OptionalField]; set || len(fields) == 0 {
		return skipped("a --body with fields, and an --optional-field that is not one of them,")
	}
	addNull := func(e *Exchange) { e.Body = strings.Replace(e.Body, "{", "{"+quote(p.OptionalField)+":null,", 1) }
	f, _, _ := p.reuse(addNull, outcomes{pass, payloadInKey, nullDistinct})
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

func (p *play) corrected() Finding {
	if p.InvalidBody == "" {
		return skipped("--invalid-body")
	}
	e := p.freshWith(p.InvalidBody)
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
	if p.KeyField != "" {
		return leftOut("Only a key in a header can be quoted.")
	}
	f, _, second := p.reuse(func(e *Exchange) { e.Key = `"` + e.Key + `"` }, outcomes{pass, quotesCount, quotesCount})
	if second.refused() && p.report.found(retryRefused) {
		return retryRefused
	}
	return f
}

func (p *play) expiry() Finding {
	if p.Window == 0 {
		return skipped("--window")
	}
	f, _, _ := p.reuse(func(*Exchange) { p.sleep(p.Window + p.Window/10) }, outcomes{keptLonger, pass, keptLonger})
	return f
}
