package check

import (
	"slices"
)

// Verdict is the judgement on a situation.
type Verdict string

// The verdicts.
const (
	Pass    Verdict = "pass"
	Differs Verdict = "differs" // from orderd's rules, without being unsafe
	Unsafe  Verdict = "unsafe"  // a duplicate, a wrong result, a leak, or a key that is stuck
	Unclear Verdict = "unclear" // the answers allow no judgement
	Skipped Verdict = "skipped"
)

// Finding is a verdict, with a name for the fault and a sentence on it.
type Finding struct {
	Verdict Verdict `json:"verdict"`
	Fault   string  `json:"fault,omitempty"`
	Advice  string  `json:"advice,omitempty"`
}

func skipped(flag string) Finding { return Finding{Skipped, "", "Give " + flag + " to try this."} }
func leftOut(why string) Finding  { return Finding{Skipped, "", why} }
func unclear(why string) Finding  { return Finding{Unclear, "", why} }

// worse returns the graver finding, or the first of two that are equally grave.
func worse(a, b Finding) Finding {
	if b.severity() > a.severity() {
		return b
	}
	return a
}

func (f Finding) severity() int {
	switch {
	case f.Verdict == Unsafe:
		return 5
	case f == raceErrors: // unclear, but of a known cause
		return 4
	case f.Verdict == Unclear:
		return 3
	case f.Verdict == Differs:
		return 2
	case f.Verdict == Pass:
		return 1
	default:
		return 0
	}
}

func (f Finding) sentence() string {
	if f.Fault == "" {
		return f.Advice
	}
	return f.Fault + ": " + f.Advice
}

func (f Finding) harmless() bool { return f.Verdict == Pass || f.Verdict == Differs }

// duplicate says whether f is of one key that made two objects, as an expired key may.
func (f Finding) duplicate() bool {
	return slices.Contains([]Finding{keyIgnored, keysPerInstance, payloadInKey, rawBytesDuplicate, checkThenInsert, lockInProcess, hiddenDuplicate, keyAfterCommit, keysForgotten}, f)
}

var (
	pass            = Finding{Verdict: Pass}
	unexpected      = unclear("A request got an error where a result or a refusal was due, so what the server did is unknown; -v shows it.")
	outlasted       = unclear("This took longer than --window, so the key may have expired in between.")
	notYetThere     = unclear("Objects appear in --count later than their answers, and one has not appeared; say how long that may take with --settle.")
	cutOff          = unclear("The service turned requests away, as when a quota or a token runs out; lift that for the check. -v shows the answers.")
	answerWithoutID = unclear("A 2xx had no id. If that is a refusal, as in GraphQL, name the member that says so with --error-field; if it is a replay, return the first response, headers included.")
	raceErrors      = Finding{Unclear, "server errors in a race",
		"Concurrent requests on one key got a 5xx or no answer, which fails the run; have the loser wait for the winner and return its response. On SQLite, use BEGIN IMMEDIATE and a busy timeout."}

	keyIgnored = Finding{Unsafe, "key ignored",
		"A retry made a second object; store the response under the key, in the transaction that makes the object, and return that. If the server reads its key from elsewhere, give --key-header or --key-field."}
	keysPerInstance = Finding{Unsafe, "keys in one process",
		"A retry at another instance made a second object; keep keys in the database that holds the objects, not in memory."}
	retryDenied = Finding{Unsafe, "retry told it failed",
		"An identical retry was refused as if nothing had been made, so its sender will try again with a new key; return the stored response, or 409 while there is none."}
	lockInProcess = Finding{Unsafe, "lock in one process",
		"Concurrent requests on one key made several objects, but no more than there are instances, as a lock in memory allows; let the database pick the winner, with a unique constraint in the transaction that makes the object."}
	dataLost = Finding{Unsafe, "objects lost in a crash",
		"--count fell after a restart; commit before answering, and have --run keep the data when it runs again."}
	payloadIgnored = Finding{Unsafe, "payload ignored",
		"A different request got the old result, so its sender believes in something that was never done; store a hash of the payload with the key, and refuse another."}
	payloadInKey = Finding{Unsafe, "payload part of the key",
		"One key made two objects; look the key up by itself, and compare the payload afterwards."}
	rawBytesDuplicate = Finding{Unsafe, "raw-byte hash",
		"The same payload, spelled differently, made a second object; look the key up by itself, and hash a canonical form."}
	endpointIgnored = Finding{Unsafe, "endpoint ignored",
		"One endpoint answered with another's result; store the method and path with the key, and refuse others."}
	leak = Finding{Unsafe, "global keys",
		"One client was given another's response; make keys unique for each client, not for the whole service."}
	checkThenInsert = Finding{Unsafe, "check-then-insert",
		"Concurrent requests on one key made several objects; let a unique constraint pick the winner, in the transaction that makes the object."}
	hiddenDuplicate = Finding{Unsafe, "hidden duplicate",
		"More objects were made than the answers show, so a replayed or refused request did the work too; answer from the stored key before the work, or roll the work back."}
	keyAfterCommit = Finding{Unsafe, "key stored after the commit",
		"An interrupted request left its object without its key, so the retry made another; store the key in the transaction that makes the object."}
	keysForgotten = Finding{Unsafe, "keys lost in a crash",
		"After a restart, requests that had been answered made second objects; keep keys in the database that holds the objects, not in memory."}
	objectLost = Finding{Unsafe, "answered but not stored",
		"A success was reported for an object that does not exist; commit the object and its key together, and answer only after that. If it is only late, give a longer --settle."}
	keyBlocked = Finding{Unsafe, "key stays blocked",
		"Retries of an interrupted request kept failing, so its sender never learns the result; commit the key together with the object. If a lease frees the key, give a --patience that outlasts it, since a duplicate may follow."}
	floatHash = Finding{Unsafe, "numbers hashed as floats",
		"A request with another number got the old result, because a float cannot tell the two apart; hash a number's digits."}

	floatRounding = Finding{Differs, "numbers hashed as floats",
		"Numbers that a float cannot tell apart count as one payload. No answer showed that the server keeps such digits, and it is safe unless it does; if so, hash a number's digits."}
	blockedAWhile = Finding{Differs, "key blocked for a while",
		"After a crash a retry is refused at first, so clients must know to go on; committing the key together with the object spares them that."}
	retryRefused = Finding{Differs, "retry refused",
		"No duplicate is made, but a client that lost the response never gets it; store the response and return it."}
	notOriginal = Finding{Differs, "not the original response",
		"A retry names the same object but reads differently, so clients need two paths; store the status and body, and return those."}
	locationLost = Finding{Differs, "replay loses Location",
		"A retry lacks the Location of the first response, so a client that follows it fails only after a lost answer; store that header with the status and body."}
	rawBytes = Finding{Differs, "raw-byte hash",
		"A client that encodes its retry afresh may be refused and never learn the result; hash a canonical form, such as RFC 8785."}
	nullDistinct = Finding{Differs, "null is not missing",
		"A retry that spells an unset field as null is refused, which is right if null means something there; otherwise drop nulls before hashing."}
	otherStatus = Finding{Differs, "mismatch is not 422",
		"The reused key is refused, which is safe; 422 would tell it apart from a conflict that is worth retrying."}
	perEndpoint = Finding{Differs, "keys per endpoint",
		"Each endpoint has its own keys, so a key reused by mistake goes unnoticed; bind the key to the method and path to catch that."}
	blocksOthers = Finding{Differs, "global keys",
		"Nothing leaks, but one client's key blocks another's request; make keys unique for each client."}
	inFlight = Finding{Differs, "refused while in flight",
		"Requests that lose a race are refused, so clients must know to retry that status; letting them wait for the winner spares them that."}
	storedEarly = Finding{Differs, "key stored before validation",
		"A refusal uses up the key, so a corrected request needs a new one; store the key only with a success."}
	quotesCount = Finding{Differs, "quotes are part of the key",
		"Quoted and bare are not one key, which is safe while each client keeps to one; read a quoted key as an RFC 8941 string."}
	keptLonger = Finding{Differs, "key outlives its window",
		"The key is remembered for longer than stated, which is safe; test the expiry in the look-up to make it exact."}
)
