package check

// Verdict is the judgement on a situation.
type Verdict string

// The verdicts.
const (
	Pass    Verdict = "pass"
	Differs Verdict = "differs" // from orderd's rules, without being unsafe
	Unsafe  Verdict = "unsafe"  // a duplicate, a wrong result or a leak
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
func unclear(why string) Finding  { return Finding{Unclear, "", why} }

var (
	pass       = Finding{Verdict: Pass}
	unexpected = unclear("A request got an error where a result or a refusal was due, so what the server did is unknown; -v shows it.")

	keyIgnored = Finding{Unsafe, "key ignored",
		"A retry made a second object; store the response under the key, in the transaction that makes the object, and return that."}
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

	retryRefused = Finding{Differs, "retry refused",
		"No duplicate is made, but a client that lost the response never gets it; store the response and return it."}
	notOriginal = Finding{Differs, "not the original response",
		"A retry names the same object but reads differently, so clients need two paths; store the status and body, and return those."}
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
