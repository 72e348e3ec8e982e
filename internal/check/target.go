// Package check tries the rules of idempotent writes on an HTTP endpoint, from
// the outside. It shares no logic with the server that it judges.
package check

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// Help is the text of the command's help.
const Help = `Without --url it starts a throwaway orderd, tries everything on it, kills included,
and leaves nothing behind.

With --url it sends up to 300 POSTs, or 1300 with --run, only to the URLs given.
THEY CREATE REAL OBJECTS, some with huge numbers in them, so use a test account.
A situation whose input is missing is skipped. Give --count to find duplicates that no
answer shows, and --run to find what a crash does.

It exits 1 if anything is unsafe, if a race causes server errors, or if it cannot judge.

  orderd check --url http://localhost:3000/payments -H 'Authorization: Bearer alice' \
    --body '{"amount":100,"currency":"EUR"}' --other-body '{"amount":200,"currency":"EUR"}' \
    --run './server' --count 'sqlite3 app.db "SELECT count(*) FROM payments"'`

// maxWindow is the longest that a check waits for a key to expire.
const maxWindow = 5 * time.Minute

// Defaults.
const (
	keyHeader     = "Idempotency-Key"
	idPath        = "id"
	optionalField = "left_unset"
)

// Target is an endpoint, and what is needed to try it. Flags says what each
// field is.
type Target struct {
	URL, OtherURL                              string
	Headers, OtherClient                       []string
	Body, OtherBody, InvalidBody, OtherURLBody string
	KeyHeader, KeyField, ID, OptionalField     string
	Form                                       bool
	Window                                     time.Duration
	Count, Run                                 string
}

// Flags binds t to the command line.
func (t *Target) Flags(f *pflag.FlagSet) {
	f.StringVar(&t.URL, "url", "", "the endpoint's `URL`")
	f.StringArrayVarP(&t.Headers, "header", "H", nil, "a `header` for every request, as 'Name: value'; may be repeated")
	f.StringVar(&t.Body, "body", "", "a valid `JSON` object; here and below, @FILE reads a file")
	f.StringVar(&t.OtherBody, "other-body", "", "a different valid `JSON` object")
	f.StringVar(&t.Count, "count", "", "a shell `command` that prints how many objects exist")
	f.StringVar(&t.Run, "run", "", "a shell `command` that runs the server in the foreground, to be killed and restarted; needs --count")
	f.StringVar(&t.InvalidBody, "invalid-body", "", "`JSON` that the endpoint refuses")
	f.StringVar(&t.OtherURL, "other-url", "", "the `URL` of a second endpoint that takes keys")
	f.StringVar(&t.OtherURLBody, "other-url-body", "", "valid `JSON` for --other-url, if --body is not")
	f.StringArrayVar(&t.OtherClient, "other-client-header", nil, "a second client's `header`, in place of the --header of that name; may be repeated")
	f.StringVar(&t.KeyHeader, "key-header", keyHeader, "the `name` of the key's header")
	f.StringVar(&t.KeyField, "key-field", "", "put the key in the body at this `path`, such as meta.key, and not in a header")
	f.BoolVar(&t.Form, "form", false, "the bodies are forms, such as a=1&b=2, and not JSON")
	f.StringVar(&t.ID, "id", idPath, "the `path` to a response's id, such as data.id, or header:Location")
	f.StringVar(&t.OptionalField, "optional-field", optionalField, "the `name` of a field that --body leaves out, to send as null")
	f.DurationVar(&t.Window, "window", 0, "how long keys last, if at most 5m; the check then waits for one to expire")
}

// Given says whether any endpoint was described.
func (t *Target) Given() bool {
	return t.URL+t.OtherURL+t.Body+t.OtherBody+t.InvalidBody+t.OtherURLBody+t.KeyField+t.Count+t.Run != "" ||
		len(t.Headers)+len(t.OtherClient) > 0 || t.Window != 0 || t.Form ||
		t.KeyHeader != keyHeader || t.ID != idPath || t.OptionalField != optionalField
}

var headerName = regexp.MustCompile("^[A-Za-z0-9!#$%&'*+.^_`|~-]+$")

// Load reads the files that t names, and says what is wrong with t.
func (t *Target) Load() error {
	for _, body := range []*string{&t.Body, &t.OtherBody, &t.InvalidBody, &t.OtherURLBody} {
		if file, ok := strings.CutPrefix(*body, "@"); ok {
			content, err := os.ReadFile(file)
			if err != nil {
				return err
			}
			*body = strings.TrimPrefix(string(content), "\ufeff")
		}
		if t.Form {
			*body = strings.TrimSpace(*body) // or a file's last newline would be part of a value
		}
	}
	for _, line := range slices.Concat(t.Headers, t.OtherClient, []string{t.KeyHeader + ":"}) {
		if name, _, ok := strings.Cut(line, ":"); !ok || !headerName.MatchString(name) {
			return errors.New("write a header as 'Name: value', and --key-header as a name alone")
		}
	}
	switch {
	case t.URL == "" || t.Body == "" || t.OtherBody == "":
		return errors.New("to try an endpoint, give all of --url (or ORDERD_URL), --body and --other-body; to try orderd, none")
	case !isHTTP(t.URL) || !isHTTP(cmp.Or(t.OtherURL, t.URL)):
		return errors.New("--url and --other-url take an address that starts with http:// or https://")
	case t.OtherURL == t.URL:
		return errors.New("--other-url must differ from --url")
	case len(t.OtherClient) > 0 && !slices.ContainsFunc(t.OtherClient, func(h string) bool { return !slices.Contains(t.Headers, h) }):
		return errors.New("--other-client-header must differ from --header, or it is the same client")
	case t.Window < 0 || t.Window > maxWindow:
		return fmt.Errorf("--window may be at most %s; leave it out to skip expiry", maxWindow)
	case t.Run != "" && t.Count == "":
		return errors.New("--run needs --count: no answer shows a duplicate that a crash has made")
	case t.Run != "" && !hasProcessGroups:
		return errors.New("--run needs process groups, which this system lacks; on Windows, use WSL")
	case t.KeyField != "" && t.KeyHeader != keyHeader:
		return errors.New("give --key-field or --key-header, not both")
	}
	return cmp.Or(t.checkBodies(), t.checkKeyField())
}

func (t *Target) checkBodies() error {
	_, bodyErr := t.members(t.Body)
	_, otherErr := t.members(t.OtherBody)
	switch err := cmp.Or(bodyErr, otherErr); {
	case err != nil && t.Form:
		return fmt.Errorf("with --form, --body and --other-body must each be like a=1&b=2: %w", err)
	case err != nil:
		return fmt.Errorf("--body and --other-body must each be a JSON object, in UTF-8, unless you give --form: %w", err)
	}
	body, _ := t.members(t.withKey(t.Body, "key"))
	other, _ := t.members(t.withKey(t.OtherBody, "key"))
	if body != nil && reflect.DeepEqual(body, other) {
		return errors.New("--other-body must differ from --body in some value, other than the key")
	}
	return nil
}

// checkKeyField makes sure that every body has room for the key.
func (t *Target) checkKeyField() error {
	if t.KeyField == "" || t.Form {
		return nil
	}
	if slices.Contains(strings.Split(t.KeyField, "."), "") {
		return errors.New("--key-field takes names with dots between them, such as meta.key")
	}
	for _, body := range []string{t.Body, t.OtherBody, t.InvalidBody, t.OtherURLBody} {
		if body != "" && dig([]byte(t.withKey(body, "key")), t.KeyField) != "key" {
			return fmt.Errorf("--key-field: every body must be a JSON object in which %s can be a string; %.100s is not", t.KeyField, body)
		}
	}
	return nil
}

func isHTTP(address string) bool {
	u, err := url.Parse(address)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}
