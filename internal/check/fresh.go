package check

import (
	"fmt"
	"slices"
	"strings"
)

// freshKeys makes sure that the endpoint is described well enough to be judged.
// Its advice leads to the flag that is missing.
func (p *play) freshKeys() Finding {
	const whereTheKeyGoes = "where the key goes (--key-header, --key-field)"
	// --body goes to every instance, and at least twice.
	bodies := slices.Repeat([]string{p.Body}, max(2, len(p.URLs)))
	bodies = append(bodies, p.OtherBody)
	ids := map[string]bool{}
	for i, body := range bodies {
		e := p.sendWhenUp(p.freshWith(body))
		switch {
		case strings.Contains(e.Error, "x509: "):
			return unclear("There was no answer: " + e.Error + ". To trust a private certificate, set SSL_CERT_FILE to its PEM file; on macOS and Windows, add it to the system's store.")
		case e.Error != "":
			return unclear("There was no answer: " + e.Error)
		case e.refused() && i == 1 && !p.marksKey():
			return unclear("--body succeeded once, and was refused with a new key. If a field must be unique, put {{key}} in it; otherwise check " + whereTheKeyGoes + ". -v shows the answers.")
		case !e.succeeded():
			return unclear("Both bodies must succeed, as often as they are sent with a new key; check them, the URL, --method, the headers, and " + whereTheKeyGoes + ". -v shows the answers.")
		case !e.created():
			return unclear("A response has no id at " + p.ID + "; say where it is with --id, or give --id none and --count. -v shows the answers.")
		case ids[e.ID]:
			return unclear("Two fresh keys did not give two different ids, so a duplicate would look like a replay; check --id, which may be none, and " + whereTheKeyGoes + ".")
		}
		ids[e.ID] = true
	}

	made := p.tally(len(bodies))
	if p.count == nil || made == len(bodies) {
		return pass
	}
	advice := "If they appear later, as after a 202, say how much later with --settle."
	if made > len(bodies) {
		advice = "If that is so, one request makes more than one."
	}
	return unclear(fmt.Sprintf("%d objects were due, but --count changed by %d; it must count the objects of --url, while nothing else makes any. %s", len(bodies), made, advice))
}
