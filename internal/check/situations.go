package check

import (
	"strings"

	"github.com/google/uuid"
)

// situation is one thing that can happen to a request, and a row of the report.
type situation struct {
	name      string
	sent      string  // what it sends, in the report's words
	essential bool    // if it is unclear, the rest would be too
	tooMany   Finding // if more objects are made than the answers explain
	play      func(*play) Finding
}

func situations() []situation {
	return []situation{
		{"fresh keys", "both bodies, on new keys", true, hiddenDuplicate, (*play).freshKeys},
		{"lost response", "again, and after lost answers", true, hiddenDuplicate, (*play).lostResponse},
		oneRound("reordered members", "again, in another order", (*play).reordered),
		oneRound("null for missing", "again, with a null field", (*play).nullField),
		oneRound("another amount", "again, with the other body", (*play).otherPayload),
		oneRound("another endpoint", "again, to the other URL", (*play).otherEndpoint),
		oneRound("another client", "again, as the other client", (*play).otherClient),
		{"race", "16 at once, several times", false, hiddenDuplicate, (*play).raceOfOne},
		{"race of two payloads", "8 of each, several times", false, hiddenDuplicate, (*play).raceOfTwo},
		oneRound("refusal, corrected", "invalid, then valid, one key", (*play).corrected),
		oneRound("quoted key", "again, with the key in quotes", (*play).quotedKey),
		oneRound("expiry", "again, after the window", (*play).expiry),
		oneRound("close numbers", "again, with a digit changed", (*play).closeNumbers),
		{"hang-up", "hang up midway, then again", false, keyAfterCommit, (*play).hangUps},
		{"crash", "kill under load, then again", false, keyAfterCommit, (*play).crashes},
	}
}

// oneRound makes a situation that is audited once, at its end.
func oneRound(name, sent string, try func(*play) Finding) situation {
	return situation{name, sent, false, hiddenDuplicate, func(p *play) Finding {
		return p.round(hiddenDuplicate, func() Finding { return try(p) })
	}}
}

// outcomes are the findings for what a second request on a used key can get.
type outcomes struct{ sameID, newID, refused Finding }

// reuse makes an object, and then sends its key again with a change. It returns the
// finding and both exchanges.
func (p *play) reuse(change func(*draft), o outcomes) (Finding, Exchange, Exchange) {
	first := p.send(p.fresh())
	if !first.created() {
		return unexpected, first, Exchange{}
	}
	d := p.again(first)
	change(&d)
	second := p.resend(first, d)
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

func (p *play) reordered() Finding {
	reorder := func(d *draft) { d.template = p.reversed(d.template) }
	f, _, _ := p.reuse(reorder, outcomes{sameID: pass, newID: rawBytesDuplicate, refused: rawBytes})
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
	addNull := func(d *draft) {
		d.template = strings.Replace(d.template, "{", "{"+quote(p.OptionalField)+":null,", 1)
	}
	f, _, _ := p.reuse(addNull, outcomes{sameID: pass, newID: payloadInKey, refused: nullDistinct})
	return f
}

func (p *play) otherPayload() Finding {
	useOtherBody := func(d *draft) { d.template = p.OtherBody }
	f, _, second := p.reuse(useOtherBody, outcomes{sameID: payloadIgnored, newID: payloadInKey, refused: pass})
	return want422(f, second)
}

// want422 turns a pass into a harmless difference if the refusal had another status.
func want422(f Finding, e Exchange) Finding {
	if f == pass && !e.mismatch() {
		return otherStatus
	}
	return f
}

func (p *play) corrected() Finding {
	if p.InvalidBody == "" {
		return skipped("--invalid-body")
	}
	invalid := p.send(p.freshWith(p.InvalidBody))
	if !invalid.refused() {
		return unclear("--invalid-body was not refused with a 4xx, or with the member that --error-field names.")
	}
	d := p.again(invalid)
	d.template = p.Body
	valid := p.send(d)
	switch {
	case valid.created():
		return pass
	case valid.refused():
		return storedEarly
	default:
		return unexpected
	}
}

func (p *play) quotedKey() Finding {
	if p.KeyField != "" {
		return leftOut("Only a key in a header can be quoted.")
	}
	addQuotes := func(d *draft) { d.Key = `"` + d.Key + `"` }
	f, _, second := p.reuse(addQuotes, outcomes{sameID: pass, newID: quotesCount, refused: quotesCount})
	if second.refused() && p.refusesRetries() {
		return p.cause(rawBytes) // it was refused as every retry is, and not for its quotes
	}
	return f
}

func (p *play) expiry() Finding {
	if p.Window == 0 {
		return skipped("--window")
	}
	later := func(d *draft) {
		p.sleep(p.Window + p.Window/10)
		d.mark = uuid.NewString() // a unique field outlives the key
	}
	f, _, _ := p.reuse(later, outcomes{sameID: keptLonger, newID: pass, refused: keptLonger})
	return f
}
