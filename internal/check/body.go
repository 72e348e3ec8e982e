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

// span is where a value is in a body's text.
type span struct {
	path       string // names and indexes with dots between, or a form field's name
	start, end int    // byte offsets; for an object or array, of its opening bracket only
}

func (at span) in(body string) string { return body[at.start:at.end] }

func (at span) replace(body, value string) string { return body[:at.start] + value + body[at.end:] }

// spans lists a body's values, in order.
func (t *Target) spans(body string) []span {
	if t.Form {
		return formSpans(body)
	}
	return jsonSpans(body)
}

func formSpans(body string) []span {
	var all []span
	start := 0
	for pair := range strings.SplitSeq(body, "&") {
		if name, value, ok := strings.Cut(pair, "="); ok {
			name, _ = url.QueryUnescape(name)
			end := start + len(pair)
			all = append(all, span{path: name, start: end - len(value), end: end})
		}
		start += len(pair) + 1
	}
	return all
}

func jsonSpans(body string) []span {
	var all []span
	dec := jsontext.NewDecoder(strings.NewReader(body), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	for {
		within, tokens := dec.StackIndex(dec.StackDepth())
		before := int(dec.InputOffset())
		token, err := dec.ReadToken()
		if err != nil {
			return all
		}
		// In an object, every second token is a name or the closing brace.
		isName := within == '{' && tokens%2 == 0
		if isName || token.Kind() == ']' {
			continue
		}
		end := int(dec.InputOffset())
		text := strings.TrimLeft(body[before:end], " \t\r\n,:")
		path := strings.Join(slices.Collect(dec.StackPointer().Tokens()), ".")
		all = append(all, span{path: path, start: end - len(text), end: end})
	}
}

func (t *Target) find(body, path string) (span, bool) {
	for _, at := range t.spans(body) {
		if at.path == path {
			return at, true
		}
	}
	return span{}, false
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
	// Add the key to the innermost object on its path that exists, inside new objects
	// for the rest of the path.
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

// reversed is the same payload with its members in the opposite order. It also adds
// spaces, so that a body with one member changes too.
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
func (t *Target) numbers(body string) []span {
	return slices.DeleteFunc(t.spans(body), func(at span) bool {
		return !plainNumber.MatchString(at.in(body)) || at.path == t.KeyField
	})
}

// members decodes a body, to compare it with another. Numbers stay text.
func (t *Target) members(body string) (map[string]any, error) {
	if t.Form {
		return formMembers(body)
	}
	// Unlike a Decoder, Unmarshal also refuses data after the object.
	if err := json.Unmarshal([]byte(body), new(map[string]json.RawMessage)); err != nil {
		return nil, err
	}
	dec := json.NewDecoder(strings.NewReader(body))
	dec.UseNumber()
	var members map[string]any
	if err := dec.Decode(&members); err != nil {
		return nil, err
	}
	if members == nil {
		return nil, errors.New("it is null")
	}
	return members, nil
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
