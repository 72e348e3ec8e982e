package check

import (
	"encoding/json"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// Bodies are edited as text, so that all but the edit reaches the server as the
// user wrote it.

// place is where a value stands in a body.
type place struct {
	path       string // names and indexes with dots between, or a form field's name
	start, end int    // of an object or array, only its opening bracket
}

func (at place) in(body string) string { return body[at.start:at.end] }

func (at place) replace(body, value string) string { return body[:at.start] + value + body[at.end:] }

// places lists a body's values, in order.
func (t *Target) places(body string) []place {
	if t.Form {
		return formPlaces(body)
	}
	return jsonPlaces(body)
}

func formPlaces(body string) (all []place) {
	start := 0
	for pair := range strings.SplitSeq(body, "&") {
		if name, value, ok := strings.Cut(pair, "="); ok {
			name, _ = url.QueryUnescape(name)
			all = append(all, place{name, start + len(pair) - len(value), start + len(pair)})
		}
		start += len(pair) + 1
	}
	return all
}

func jsonPlaces(body string) (all []place) {
	dec := jsontext.NewDecoder(strings.NewReader(body), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	for {
		within, tokens := dec.StackIndex(dec.StackDepth())
		before := int(dec.InputOffset())
		token, err := dec.ReadToken()
		if err != nil {
			return all
		}
		if isName := within == '{' && tokens%2 == 0; isName || token.Kind() == ']' {
			continue
		}
		end := int(dec.InputOffset())
		text := strings.TrimLeft(body[before:end], " \t\r\n,:")
		all = append(all, place{strings.Join(slices.Collect(dec.StackPointer().Tokens()), "."), end - len(text), end})
	}
}

func (t *Target) find(body, path string) (place, bool) {
	all := t.places(body)
	if i := slices.IndexFunc(all, func(at place) bool { return at.path == path }); i >= 0 {
		return all[i], true
	}
	return place{}, false
}

// withKey puts the key in the body, if that is where it goes.
func (t *Target) withKey(body, key string) string {
	if t.KeyField == "" {
		return body
	}
	value := quote(key)
	if t.Form {
		value = url.QueryEscape(key)
	}
	if at, ok := t.find(body, t.KeyField); ok {
		return at.replace(body, value)
	}
	if t.Form {
		return body + "&" + url.QueryEscape(t.KeyField) + "=" + value
	}
	// Add it to the innermost object on its path that exists.
	names := strings.Split(t.KeyField, ".")
	for i, name := range slices.Backward(names) {
		member := quote(name) + ":" + value
		if at, ok := t.find(body, strings.Join(names[:i], ".")); ok {
			if !strings.HasPrefix(strings.TrimSpace(body[at.end:]), "}") {
				member += ","
			}
			return at.replace(body, "{"+member)
		}
		value = "{" + member + "}"
	}
	return body
}

func quote(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted)
}

// reversed is the same payload with its members in another order, and in
// another spelling in case there is only one.
func (t *Target) reversed(body string) string {
	if t.Form {
		return reversedForm(body)
	}
	var members []string
	dec := json.NewDecoder(strings.NewReader(body))
	_, _ = dec.Token() // Load has checked the object
	for dec.More() {
		name, _ := dec.Token()
		quoted, _ := json.Marshal(name)
		var value json.RawMessage
		_ = dec.Decode(&value)
		members = append(members, string(quoted)+" : "+string(value))
	}
	slices.Reverse(members)
	return "{ " + strings.Join(members, " , ") + " }"
}

// reversedForm keeps a=1&a=2 and a[]=1&a[]=2 as they are: in a list, order counts.
func reversedForm(body string) string {
	var names []string
	pairs := map[string][]string{}
	for pair := range strings.SplitSeq(body, "&") {
		name, _, _ := strings.Cut(pair, "=")
		name, _ = url.QueryUnescape(name)
		name, _, _ = strings.Cut(name, "[")
		if pairs[name] == nil {
			names = append(names, name)
		}
		pairs[name] = append(pairs[name], pair)
	}
	if len(names) == 1 {
		return body + "&"
	}
	var all []string
	for _, name := range slices.Backward(names) {
		all = append(all, pairs[name]...)
	}
	return strings.Join(all, "&")
}

var plainNumber = regexp.MustCompile(`^-?\d+(\.\d+)?$`)

// numbers lists where a body has numbers, other than in place of the key.
func (t *Target) numbers(body string) []place {
	return slices.DeleteFunc(t.places(body), func(at place) bool {
		return !plainNumber.MatchString(at.in(body)) || at.path == t.KeyField
	})
}

// members decodes a body, to compare it with another. Numbers stay text.
func (t *Target) members(body string) (m map[string]any, err error) {
	if t.Form {
		return formMembers(body)
	}
	if err := json.Unmarshal([]byte(body), new(map[string]json.RawMessage)); err != nil {
		return nil, err
	}
	dec := json.NewDecoder(strings.NewReader(body))
	dec.UseNumber()
	if err := dec.Decode(&m); err != nil || m != nil {
		return m, err
	}
	return nil, errors.New("it is null")
}

func formMembers(body string) (map[string]any, error) {
	if !strings.Contains(body, "=") || strings.HasPrefix(body, "{") {
		return nil, errors.New("it has no field")
	}
	fields, err := url.ParseQuery(body)
	m := map[string]any{}
	for name, values := range fields {
		m[name] = values
	}
	return m, err
}
