package check

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	maxWindow    = 5 * time.Minute // the check waits for a key to expire
	maxWait      = time.Hour       // of --settle and --patience
	maxInstances = racers / 2      // so that each gets both bodies in a race
)

var headerName = regexp.MustCompile("^[A-Za-z0-9!#$%&'*+.^_`|~-]+$")

// Load reads the files that t names, and says what is wrong with t. It accepts
// a t without URLs only if no endpoint was described.
func (t *Target) Load() error {
	if err := t.checkSkips(); err != nil {
		return err
	}
	if !t.given() {
		return nil
	}
	t.Method = strings.ToUpper(t.Method)
	if err := t.readBodies(); err != nil {
		return err
	}
	if len(t.URLs) == 0 || t.Body == "" || t.OtherBody == "" {
		return errors.New("to try an endpoint, give all of --url (or ORDERD_URL), --body and --other-body; to try orderd, none")
	}
	checks := []func() error{t.checkURLs, t.checkRequests, t.checkCommands, t.checkTimes, t.checkBodies, t.checkKeyField}
	for _, check := range checks {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

// readBodies replaces each body that is given as @FILE with that file's text.
func (t *Target) readBodies() error {
	for _, body := range []*string{&t.Body, &t.OtherBody, &t.InvalidBody, &t.OtherURLBody} {
		if file, ok := strings.CutPrefix(*body, "@"); ok {
			content, err := os.ReadFile(file)
			if err != nil {
				return err
			}
			*body = strings.TrimPrefix(string(content), "\ufeff") // a byte-order mark
		}
		if t.Form {
			*body = strings.TrimSpace(*body) // or a file's last newline would be part of a value
		}
	}
	return nil
}

func (t *Target) checkSkips() error {
	var names []string
	for _, s := range situations() {
		names = append(names, s.name)
	}
	for _, skip := range t.Skip {
		if !slices.ContainsFunc(names, sameName(skip)) {
			return fmt.Errorf("--skip: there is no situation %q; there are %q", skip, names)
		}
	}
	return nil
}

// sameName matches the names of situations by their letters alone, so that
// "lost response" can be written without quotes, as lost-response.
func sameName(a string) func(string) bool {
	letters := strings.NewReplacer(" ", "", ",", "", "-", "", "_", "").Replace
	return func(b string) bool { return strings.EqualFold(letters(a), letters(b)) }
}

func (t *Target) checkURLs() error {
	for i, address := range t.URLs {
		switch {
		case !isHTTP(address), t.OtherURL != "" && !isHTTP(t.OtherURL):
			return errors.New("--url and --other-url take an address that starts with http:// or https://")
		case address == t.OtherURL:
			return errors.New("--other-url must differ from --url")
		case slices.Contains(t.URLs[:i], address):
			return errors.New("each --url must name another instance")
		case i == maxInstances:
			return fmt.Errorf("--url may be given at most %d times", maxInstances)
		}
	}
	return nil
}

func (t *Target) checkRequests() error {
	for _, line := range slices.Concat(t.Headers, t.OtherClient, []string{t.KeyHeader + ":"}) {
		name, _, ok := strings.Cut(line, ":")
		if !ok || !headerName.MatchString(name) {
			return errors.New("write a header as 'Name: value', and --key-header as a name alone")
		}
	}
	isNew := func(header string) bool { return !slices.Contains(t.Headers, header) }
	switch {
	case !slices.Contains([]string{http.MethodPost, http.MethodPut, http.MethodPatch}, t.Method):
		return errors.New("--method takes POST, PUT or PATCH")
	case len(t.OtherClient) > 0 && !slices.ContainsFunc(t.OtherClient, isNew):
		return errors.New("--other-client-header must differ from --header, or it is the same client")
	case t.ErrorField != "" && slices.Contains(strings.Split(t.ErrorField, "."), ""):
		return errors.New("--error-field takes a name, or names with dots between them, such as data.pay.errors")
	case t.KeyField != "" && t.KeyHeader != keyHeader:
		return errors.New("give --key-field or --key-header, not both")
	}
	return nil
}

func (t *Target) checkCommands() error {
	switch {
	case len(t.Runs) > 0 && t.Count == "":
		return errors.New("--run needs --count: no answer shows a duplicate that a crash has made")
	case t.noID() && t.Count == "":
		return errors.New("--id none needs --count: without an id, no answer shows a duplicate")
	case t.Settle > 0 && t.Count == "":
		return errors.New("--settle needs --count, which is what it waits for")
	case len(t.Runs) > 1 && len(t.Runs) != len(t.URLs):
		return errors.New("give one --run for each --url, in the same order, or one that starts them all")
	case len(t.Runs) > 0 && !hasProcessGroups:
		return errors.New("--run needs process groups, which this system lacks; on Windows, use WSL")
	}
	return nil
}

func (t *Target) checkTimes() error {
	switch {
	case t.Window < 0 || t.Window > maxWindow:
		return fmt.Errorf("--window may be at most %s; leave it out to skip expiry", maxWindow)
	case t.Settle < 0 || t.Settle > maxWait:
		return errors.New("--settle must be between 0 and 1h")
	case t.Patience <= 0 || t.Patience > maxWait:
		return errors.New("--patience must be more than 0, and at most 1h")
	case t.Patience != patience && t.Window > 0 && t.Patience > t.Window/2:
		return errors.New("--patience may be at most half of --window, or a key that expires would seem to recover")
	}
	return nil
}

func (t *Target) checkBodies() error {
	for _, body := range []string{t.Body, t.OtherBody} {
		if _, err := t.members(body); err != nil {
			return t.explainBadBody(err)
		}
	}
	body, _ := t.members(t.withKey(t.Body, "key"))
	other, _ := t.members(t.withKey(t.OtherBody, "key"))
	if body != nil && reflect.DeepEqual(body, other) {
		return errors.New("--other-body must differ from --body in some value, other than the key")
	}
	return nil
}

func (t *Target) explainBadBody(err error) error {
	switch {
	case t.Form:
		return fmt.Errorf("with --form, --body and --other-body must each be like a=1&b=2: %w", err)
	case strings.Contains(t.Body+t.OtherBody, keyMark):
		return fmt.Errorf("--body and --other-body must each be a JSON object, with {{key}} inside a string, unless you give --form: %w", err)
	default:
		return fmt.Errorf("--body and --other-body must each be a JSON object, in UTF-8, unless you give --form: %w", err)
	}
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
