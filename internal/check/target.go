// Package check tries the rules of idempotent writes on an HTTP endpoint, from
// the outside. It shares no logic with the server that it judges.
//
// A run plays each situation in situations.go, such as a race or a crash. A situation
// sends requests, each logged with its answer as an Exchange, and returns a Finding.
// With --count, the objects that exist are then compared with those that the answers
// explain (ledger.go). Run is the place to start reading.
package check

import (
	"net/http"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// Help is the text of the command's help.
const Help = `Without --url it starts a throwaway orderd, tries everything on it, kills included,
and leaves nothing behind.

With --url it sends up to about 300 requests, or 1300 with --run, only to the URLs given.
THEY CREATE REAL OBJECTS, some with huge numbers in them, so use a test account.
A situation whose input is missing is skipped. Give --count to find duplicates that no
answer shows, and --run to find what a crash does.

It exits 1 if any situation is unsafe or unclear. A verdict names the flag that it needs.

  orderd check --url http://localhost:3000/payments -H 'Authorization: Bearer alice' \
    --body '{"amount":100,"currency":"EUR"}' --other-body '{"amount":200,"currency":"EUR"}' \
    --run './server' --count 'sqlite3 app.db "SELECT count(*) FROM payments"'`

// Defaults.
const (
	keyHeader     = "Idempotency-Key"
	idPath        = "id"
	optionalField = "left_unset"
	patience      = 10 * time.Second
)

// keyMark stands for the request's key in a body or a URL.
const keyMark = "{{key}}"

// Target is an endpoint, and what is needed to try it. Flags says what each
// field is.
type Target struct {
	// What to send.
	URLs                                       []string
	Method, OtherURL                           string
	Headers, OtherClient                       []string
	Body, OtherBody, InvalidBody, OtherURLBody string
	KeyHeader, KeyField, OptionalField         string
	Form                                       bool

	// How to read the answers.
	ID, ErrorField string

	// Shell commands.
	Runs  []string
	Count string

	Window, Settle, Patience time.Duration
	Skip                     []string
}

// Flags binds t to the command line.
func (t *Target) Flags(f *pflag.FlagSet) {
	f.StringArrayVar(&t.URLs, "url", nil, "the endpoint's `URL`; repeat it for each instance of the service")
	f.StringArrayVarP(&t.Headers, "header", "H", nil, "a `header` for every request, as 'Name: value'; may be repeated")
	f.StringVar(&t.Body, "body", "", "a valid `JSON` object; here and below, @FILE reads a file and {{key}} is the request's key")
	f.StringVar(&t.OtherBody, "other-body", "", "a different valid `JSON` object")
	f.StringVar(&t.Count, "count", "", "a shell `command` that prints how many objects exist")
	// Not an array, whose variable would be split into lines: a command may have several.
	f.Func("run", "a shell `command` that runs the server in the foreground, to be killed and restarted; once, or once for each --url; needs --count",
		func(command string) error {
			if command != "" {
				t.Runs = append(t.Runs, command)
			}
			return nil
		})
	f.StringVar(&t.InvalidBody, "invalid-body", "", "`JSON` that the endpoint refuses")
	f.StringVar(&t.OtherURL, "other-url", "", "the `URL` of a second endpoint that takes keys")
	f.StringVar(&t.OtherURLBody, "other-url-body", "", "valid `JSON` for --other-url, if --body is not")
	f.StringArrayVar(&t.OtherClient, "other-client-header", nil, "a second client's `header`, in place of the --header of that name; may be repeated")
	f.StringVar(&t.Method, "method", http.MethodPost, "the `method`: POST, PUT or PATCH")
	f.StringVar(&t.KeyHeader, "key-header", keyHeader, "the `name` of the key's header")
	f.StringVar(&t.KeyField, "key-field", "", "put the key in the body at this `path`, such as meta.key, and not in a header")
	f.BoolVar(&t.Form, "form", false, "the bodies are forms, such as a=1&b=2, and not JSON")
	f.StringVar(&t.ID, "id", idPath, "the `path` to a response's id, such as data.id, or header:Location; or none, which needs --count")
	f.StringVar(&t.ErrorField, "error-field", "", "a 2xx with a member at this `path`, such as errors, is a refusal")
	f.StringVar(&t.OptionalField, "optional-field", optionalField, "the `name` of a field that --body leaves out, to send as null")
	f.DurationVar(&t.Window, "window", 0, "how long keys last, if at most 5m; the check then waits for one to expire")
	f.DurationVar(&t.Settle, "settle", 0, "how long objects may take to appear in --count, as after a 202")
	f.DurationVar(&t.Patience, "patience", patience, "how long a retry may fail after a hang-up or a crash")
	f.StringArrayVar(&t.Skip, "skip", nil, "leave out this `situation`; may be repeated")
}

// given says whether any flag that describes an endpoint was set.
func (t *Target) given() bool {
	hasText := t.OtherURL+t.Body+t.OtherBody+t.InvalidBody+t.OtherURLBody+t.KeyField+t.ErrorField+t.Count != ""
	hasList := len(t.URLs)+len(t.Runs)+len(t.Headers)+len(t.OtherClient) > 0
	hasTime := t.Window != 0 || t.Settle != 0 || t.Patience != patience
	changesDefault := t.Form || t.Method != http.MethodPost || t.KeyHeader != keyHeader || t.ID != idPath || t.OptionalField != optionalField
	return hasText || hasList || hasTime || changesDefault
}

func (t *Target) noID() bool { return t.ID == "none" }

// marksKey says whether --body or --url contains {{key}}.
func (t *Target) marksKey() bool { return strings.Contains(t.Body+t.URLs[0], keyMark) }
