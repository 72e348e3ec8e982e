// Package check tries the rules of idempotent writes on a JSON endpoint, from
// the outside. It shares no logic with the server that it judges.
package check

import (
	"cmp"
	"encoding/json"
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
const Help = `Without --url it starts a throwaway orderd, and leaves nothing behind.

With --url it sends up to 125 POSTs, only to the URLs given. THEY CREATE REAL OBJECTS,
so use a test account. A situation whose input is missing is skipped.
It exits 1 if anything is unsafe, or if it cannot judge.

  orderd check --url http://localhost:3000/payments -H 'Authorization: Bearer alice' \
    --body '{"amount":100,"currency":"EUR"}' --other-body '{"amount":200,"currency":"EUR"}'`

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
	KeyHeader, ID, OptionalField               string
	Window                                     time.Duration
}

// Flags binds t to the command line.
func (t *Target) Flags(f *pflag.FlagSet) {
	f.StringVar(&t.URL, "url", "", "the endpoint's `URL`")
	f.StringArrayVarP(&t.Headers, "header", "H", nil, "a `header` for every request, as 'Name: value'; may be repeated")
	f.StringVar(&t.Body, "body", "", "a valid `JSON` object; here and below, @FILE reads a file")
	f.StringVar(&t.OtherBody, "other-body", "", "a different valid `JSON` object")
	f.StringVar(&t.InvalidBody, "invalid-body", "", "`JSON` that the endpoint refuses")
	f.StringVar(&t.OtherURL, "other-url", "", "the `URL` of a second endpoint that takes keys")
	f.StringVar(&t.OtherURLBody, "other-url-body", "", "valid `JSON` for --other-url, if --body is not")
	f.StringArrayVar(&t.OtherClient, "other-client-header", nil, "a second client's `header`, in place of the --header of that name; may be repeated")
	f.StringVar(&t.KeyHeader, "key-header", keyHeader, "the `name` of the key's header")
	f.StringVar(&t.ID, "id", idPath, "the `path` to a response's id, such as data.id, or header:Location")
	f.StringVar(&t.OptionalField, "optional-field", optionalField, "the `name` of a field that --body leaves out, to send as null")
	f.DurationVar(&t.Window, "window", 0, "how long keys last, if at most 5m; the check then waits for one to expire")
}

// Orderd is the target for an orderd at base, with two clients' tokens.
func Orderd(base, token, otherToken string, window time.Duration) Target {
	const order = `{"instrument":"US0378331005","side":"buy","amount":"%s","currency":"EUR"}`
	return Target{
		URL: base + "/orders", Headers: []string{"Authorization: Bearer " + token},
		Body: fmt.Sprintf(order, "100.00"), OtherBody: fmt.Sprintf(order, "200.00"), InvalidBody: fmt.Sprintf(order, "-1"),
		OtherURL: base + "/withdrawals", OtherURLBody: `{"amount":"100.00","currency":"EUR"}`,
		OtherClient: []string{"Authorization: Bearer " + otherToken},
		KeyHeader:   keyHeader, ID: idPath, OptionalField: "limit_price", Window: window,
	}
}

// Given says whether any endpoint was described.
func (t *Target) Given() bool {
	return t.URL+t.OtherURL+t.Body+t.OtherBody+t.InvalidBody+t.OtherURLBody != "" ||
		len(t.Headers)+len(t.OtherClient) > 0 || t.Window != 0 ||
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
	}
	for _, line := range slices.Concat(t.Headers, t.OtherClient, []string{t.KeyHeader + ":"}) {
		if name, _, ok := strings.Cut(line, ":"); !ok || !headerName.MatchString(name) {
			return errors.New("write a header as 'Name: value', and --key-header as a name alone")
		}
	}
	body, bodyErr := members(t.Body)
	other, otherErr := members(t.OtherBody)
	switch {
	case t.URL == "" || t.Body == "" || t.OtherBody == "":
		return errors.New("to try an endpoint, give all of --url (or ORDERD_URL), --body and --other-body; to try orderd, none")
	case !isHTTP(t.URL) || !isHTTP(cmp.Or(t.OtherURL, t.URL)):
		return errors.New("--url and --other-url take an address that starts with http:// or https://")
	case t.OtherURL == t.URL:
		return errors.New("--other-url must differ from --url")
	case bodyErr != nil || otherErr != nil:
		return fmt.Errorf("--body and --other-body must each be a JSON object, in UTF-8: %w", cmp.Or(bodyErr, otherErr))
	case reflect.DeepEqual(body, other):
		return errors.New("--other-body must differ from --body in some value")
	case len(t.OtherClient) > 0 && !slices.ContainsFunc(t.OtherClient, func(h string) bool { return !slices.Contains(t.Headers, h) }):
		return errors.New("--other-client-header must differ from --header, or it is the same client")
	case t.Window < 0 || t.Window > maxWindow:
		return fmt.Errorf("--window may be at most %s; leave it out to skip expiry", maxWindow)
	}
	return nil
}

func isHTTP(address string) bool {
	u, err := url.Parse(address)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}

// members decodes an object, keeping its numbers as text.
func members(object string) (m map[string]any, err error) {
	if err := json.Unmarshal([]byte(object), new(map[string]json.RawMessage)); err != nil {
		return nil, err
	}
	dec := json.NewDecoder(strings.NewReader(object))
	dec.UseNumber()
	if err := dec.Decode(&m); err != nil || m != nil {
		return m, err
	}
	return nil, errors.New("it is null")
}
