package check

import (
	"net/http"
	"strings"
)

const (
	maxNumbers = 3 // of a body's numbers, how many are tried

	// A 64-bit float reads the first two as one number, and the third as another.
	huge        = "9007199254740992"
	hugePlusOne = "9007199254740993"
	farFromHuge = "8007199254740992"

	twentiethDecimal = "00000000000000000001"
)

// closeNumbers reuses a key with a number that differs only beyond a float's precision.
func (p *play) closeNumbers() Finding {
	numbers := p.numbers(p.Body)
	if len(numbers) == 0 {
		return skipped("a --body with a number in it, not in quotes,")
	}
	worst := leftOut("The server takes no notice of the numbers in --body.")
	for _, at := range numbers[:min(len(numbers), maxNumbers)] {
		// Some parsers keep integers exact, and round only what has a point.
		for _, point := range []string{"", ".0"} {
			worst = worse(worst, p.neighbours(at, huge+point, hugePlusOne+point, farFromHuge+point))
		}
		number := at.in(p.Body)
		worst = worse(worst, p.lastDecimal(at, number))
		if !strings.Contains(number, ".") {
			worst = worse(worst, p.lastDecimal(at, number+".0"))
		}
		if worst.Verdict == Unsafe {
			break
		}
	}
	return worst
}

// neighbours puts number in the body and sends it, and then sends near on the same key.
// It is skipped if the server refuses number, or cannot even tell it from far.
func (p *play) neighbours(at span, number, near, far string) Finding {
	first := p.send(p.freshWith(at.replace(p.Body, number)))
	if !first.created() {
		if number == at.in(p.Body) || first.Status == http.StatusTooManyRequests {
			return unexpected // the number is not why it failed
		}
		if first.refused() {
			p.note = "Some of the numbers tried were refused on a new key, which is fine: a server need not take them."
		}
		return Finding{Verdict: Skipped}
	}

	retryWith := func(number string) Finding {
		d := p.again(first)
		d.template = at.replace(p.Body, number)
		second := p.resend(first, d)
		return outcomes{sameID: floatHash, newID: payloadInKey, refused: pass}.of(first, second)
	}
	if f := retryWith(near); f != floatHash {
		return f
	}
	if f := retryWith(far); f == floatHash {
		return Finding{Verdict: Skipped}
	}

	// To overlook so small a change does harm only if the server would have kept it.
	e := p.send(p.freshWith(at.replace(p.Body, near)))
	kept := e.created() && strings.Contains(e.Response, strings.TrimSuffix(near, ".0"))
	if !kept {
		return floatRounding
	}
	return floatHash
}

// lastDecimal changes a far decimal place, which works on a server that refuses huge numbers.
func (p *play) lastDecimal(at span, number string) Finding {
	near := number + twentiethDecimal
	if !strings.Contains(number, ".") {
		near = number + "." + twentiethDecimal
	}
	far := "1" + strings.TrimPrefix(number, "-")
	return p.neighbours(at, number, near, far)
}
