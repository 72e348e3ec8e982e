package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math"
	"math/big"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/go-json-experiment/json/jsontext"
	"pgregory.net/rapid"

	"orderd/internal/fields"
	"orderd/internal/web"
)

func sha256Hex(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }

func utf16With(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

// orderPlus is a valid order with more members, spelled as they are given.
func orderPlus(members string) string { return strings.TrimSuffix(anOrder, "}") + "," + members + "}" }

func nested(depth int) string {
	return `{"a":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + "}"
}

// These hashes are in users' databases. If one changes, a retry that spans an
// upgrade is refused.
func TestTheCanonicalFormNeverChanges(t *testing.T) {
	file, err := os.ReadFile("examples/fingerprint-cases.json")
	var cases []struct {
		Name, Body, Canonical, Hash, Refused string
		Bytes                                []byte `json:"body_base64"`
	}
	if err := errors.Join(err, json.Unmarshal(file, &cases)); err != nil || len(cases) == 0 {
		t.Fatalf("got %d cases, %v", len(cases), err)
	}
	for _, c := range cases {
		p, err := fingerprint(append(c.Bytes, c.Body...))
		if c.Refused != "" {
			if err == nil {
				t.Errorf("%s: accepted, want it refused: %s", c.Name, c.Refused)
			}
		} else if got := string(p.members.appendTo(nil)); got != c.Canonical || p.hash != c.Hash || c.Hash != sha256Hex(got) {
			t.Errorf("%s: got %s, %s, %v; want %s, %s", c.Name, got, p.hash, err, c.Canonical, c.Hash)
		}
	}
}

// A generated value is nil, bool, string, decimal, []any or map[string]any.
type decimal struct{ digits, exponent int64 }

func text() *rapid.Generator[string] {
	return rapid.StringOfN(rapid.OneOf(rapid.Rune(), rapid.RuneFrom([]rune("ab\"\\\x00\uffff\ue000😀"))), 0, 4, -1)
}

func drawObject(t *rapid.T, depth int) map[string]any {
	members := map[string]any{}
	for range rapid.IntRange(0, 4).Draw(t, "members") {
		if v := drawValue(t, depth); v != nil {
			members[text().Draw(t, "name")] = v
		}
	}
	return members
}

func drawValue(t *rapid.T, depth int) any {
	switch kind := rapid.IntRange(0, min(5, 3+2*depth)).Draw(t, "kind"); kind {
	case 0:
		return decimal{rapid.Int64Range(-1<<60, 1<<60).Draw(t, "digits"), rapid.Int64Range(-30, 30).Draw(t, "exponent")}
	case 1:
		return text().Draw(t, "text")
	case 2:
		return rapid.Bool().Draw(t, "bool")
	case 3:
		return nil
	case 4:
		return drawObject(t, depth-1)
	default:
		array := make([]any, rapid.IntRange(0, 3).Draw(t, "length"))
		for i := range array {
			array[i] = drawValue(t, depth-1)
		}
		return array
	}
}

// spell writes v in one of the ways that must not matter.
func spell(t *rapid.T, v any) string {
	space := rapid.SampledFrom([]string{"", " ", "\r\n\t"}).Draw(t, "space")
	var parts []string
	switch v := v.(type) {
	case decimal:
		zeros, decimals := rapid.IntRange(0, 3).Draw(t, "zeros"), rapid.IntRange(0, 25).Draw(t, "decimals")
		ten := func(n int) *big.Int { return new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(n)), nil) }
		mantissa := new(big.Rat).SetFrac(new(big.Int).Mul(big.NewInt(v.digits), ten(zeros)), ten(decimals))
		format := rapid.SampledFrom([]string{"%se%d", "%sE%+03d"}).Draw(t, "format")
		return fmt.Sprintf(format, mantissa.FloatString(decimals), v.exponent+int64(decimals-zeros))
	case string:
		if rapid.Bool().Draw(t, "escaped") {
			for _, unit := range utf16.Encode([]rune(v)) {
				parts = append(parts, fmt.Sprintf(`\u%04X`, unit))
			}
			return `"` + strings.Join(parts, "") + `"`
		}
	case []any:
		for _, item := range v {
			parts = append(parts, spell(t, item))
		}
		return "[" + space + strings.Join(parts, space+",") + "]"
	case map[string]any:
		for _, name := range slices.Sorted(maps.Keys(v)) {
			parts = append(parts, spell(t, name)+space+":"+spell(t, v[name]))
		}
		if rapid.Bool().Draw(t, "null member") {
			parts = append(parts, `"never drawn":null`)
		}
		return "{" + strings.Join(rapid.Permutation(parts).Draw(t, "order"), ","+space) + space + "}"
	}
	plain, _ := json.Marshal(v)
	return string(plain)
}

// change returns v with one value somewhere in it made different.
func change(t *rapid.T, v any) any {
	switch v := v.(type) {
	case decimal:
		return decimal{v.digits + 1, v.exponent} // often less than a float can tell
	case string:
		return v + rapid.SampledFrom([]string{" ", "0", "\x00"}).Draw(t, "suffix")
	case bool:
		return !v
	case []any:
		i := rapid.IntRange(0, len(v)).Draw(t, "index")
		if i == len(v) {
			return append(slices.Clone(v), nil)
		}
		return slices.Concat(v[:i], []any{change(t, v[i])}, v[i+1:])
	case map[string]any:
		name := rapid.SampledFrom(append(slices.Sorted(maps.Keys(v)), "new member")).Draw(t, "member")
		changed := maps.Clone(v)
		changed[name] = change(t, v[name])
		return changed
	}
	return map[string]any{}
}

func hashOf(t *rapid.T, v any) string {
	body := spell(t, v)
	body = rapid.SampledFrom([]string{
		body, "\ufeff" + body, utf16With(binary.LittleEndian, body), utf16With(binary.BigEndian, body),
	}).Draw(t, "body")
	p, err := receive(body, "")
	if err != nil {
		t.Fatal(err)
	}
	return p.hash
}

// property checks with a fixed seed, unless -rapid.seed gives another.
func property(t *testing.T, check func(*rapid.T)) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		if err := errors.Join(seed.Set("8785"), flag.Set("rapid.checks", "1000")); err != nil {
			t.Fatal(err)
		}
	}
	rapid.Check(t, check)
}

func TestRespellingNeverChangesTheHash(t *testing.T) {
	property(t, func(t *rapid.T) {
		if v := drawObject(t, 3); hashOf(t, v) != hashOf(t, v) { //nolint:staticcheck // each call draws another spelling
			t.Fatal("two spellings of one value have two hashes")
		}
	})
}

func TestChangingAValueAlwaysChangesTheHash(t *testing.T) {
	property(t, func(t *rapid.T) {
		if v := drawObject(t, 3); hashOf(t, v) == hashOf(t, change(t, v)) {
			t.Fatal("two values have one hash")
		}
	})
}

func TestArrayOrderMatters(t *testing.T) {
	a, _ := fingerprint([]byte(`{"a":[1,2]}`))
	b, _ := fingerprint([]byte(`{"a":[2,1]}`))
	if a.hash == b.hash {
		t.Error("two orders have one hash")
	}
}

// Without nulls, and with numbers that a float holds, the two changes to RFC 8785
// change nothing, so another implementation of it must agree.
func TestTheFormIsRFC8785Otherwise(t *testing.T) {
	property(t, func(t *rapid.T) {
		members := map[string]json.Number{}
		for name, f := range rapid.MapOf(text(), rapid.Float64Range(-math.MaxFloat64, math.MaxFloat64)).Draw(t, "object") {
			members[name] = json.Number(strconv.FormatFloat(f, 'e', -1, 64))
		}
		body, _ := json.Marshal(members)
		want := jsontext.Value(bytes.Clone(body))
		p, err := fingerprint(body)
		if err := errors.Join(err, want.Canonicalize()); err != nil || p.hash != sha256Hex(string(want)) {
			t.Fatalf("got %s, %v; want %s", p.members.appendTo(nil), err, want)
		}
	})
}

// receive reads a body as the server does.
func receive(body, contentType string) (payload, error) {
	req := &http.Request{URL: new(url.URL), Header: http.Header{"Content-Type": {contentType}}, Body: io.NopCloser(strings.NewReader(body))}
	return web.ReadJSON(web.NewCall(httptest.NewRecorder(), req, ""), fingerprint)
}

func TestAnEncodingNeverChangesTheHash(t *testing.T) {
	const latin1, windows = "application/json; charset=iso-8859-1", `text/plain;CHARSET="Windows-1252"`
	for _, c := range []struct{ body, contentType, want string }{
		{"\ufeff", "", `{}`},
		{"\xff\xfe", "", `{}`},
		{utf16With(binary.BigEndian, `{"😀":"\ufffd�"}`), "", `{"😀":"��"}`},
		{utf16With(binary.LittleEndian, `{"a":"Zoë"}`), latin1, `{"a":"Zoë"}`},
		{"{\"a\":\"Zo\xeb\"}", latin1, `{"a":"Zoë"}`},
		{"{\"a\":\"Zo\xeb \x80\x92\"}", windows, `{"a":"Zoë €’"}`},
		{"{\"a\":\"\x80\x81\x8d\"}", latin1, "{\"a\":\"€\u0081\u008d\"}"},
		{`{"a":"Zoë"}`, latin1, `{"a":"Zoë"}`}, // UTF-8, whatever is declared
	} {
		if p, err := receive(c.body, c.contentType); err != nil || p.hash != sha256Hex(c.want) {
			t.Errorf("%q: got %s, %v; want %s", c.body, p.members.appendTo(nil), err, c.want)
		}
	}
	for body, contentType := range map[string]string{
		"{\"a\":\"\xeb\"}": "application/json; charset=utf-8", "{\"b\":\"\xeb\"}": "application/json; charset=koi8-r", "\ufeff{\"a\":\"\xeb\"}": latin1,
	} {
		if p, err := receive(body, contentType); err == nil {
			t.Errorf("%q as %s is read as %s", body, contentType, p.sent)
		}
	}
}

func TestABadBodyIsRefusedWithTheCauseAndThePlace(t *testing.T) {
	for body, want := range map[string]string{
		`{"a":1,"a":1}`:                  "duplicate object member name, at line 1, column 8",
		`{"m":{"a":null,"\u0061":null}}`: "duplicate object member name, at line 1, column 16 (in /m/a)",
		"{\n\"é\":\"\xff\"}":             "invalid UTF-8, at line 2, column 6",
		`{"a":"\ud800"}`:                 "surrogate",
		"\xff\xfe\x00\xd8":               "lone surrogate in UTF-16, at byte 2",
		"\xff\xfe{":                      "half a character",
		"{\x00}\x00":                     "UTF-16 without a byte-order mark",
		"{}\n {}":                        "trailing data after the object, at line 2, column 2",
		`[]`:                             "top level must be an object",
		`null`:                           "top level must be an object",
		`{"a":1,}`:                       "invalid character",
		`{'a':1}`:                        "at line 1, column 2",
		`{"a":01}`:                       "invalid character",
		`{"a":[`:                         "ends too early, at line 1, column 7",
		nested(33):                       "deeper than 32 levels, at line 1, column 37",
		strings.Repeat(`{"a":`, 10_000):  "deeper than 32 levels",
	} {
		if _, err := receive(body, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", body, err, want)
		}
	}
}

func FuzzBody(f *testing.F) {
	for _, seed := range []string{
		anOrder, orderPlus(`"limit_price":1e-7,"metadata":{"a":[null,-0.0,"\ud83d\ude00"],"b":null}`),
		utf16With(binary.LittleEndian, anOrder), nested(33), `{"a":1,"a":2}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		p, err := receive(string(body), "")
		if err != nil {
			return
		}
		if !json.Valid(p.sent) {
			t.Fatalf("accepted %q, which is not JSON", p.sent)
		}
		canonical := p.members.appendTo(nil)
		again, err := fingerprint(canonical)
		if err != nil || again.hash != p.hash {
			t.Fatalf("the canonical form %s is not its own: %v", canonical, err)
		}
		_, verdict := parseOrder(fields.NewBody(p.members, p.sent))
		if _, other := parseOrder(fields.NewBody(again.members, again.sent)); fmt.Sprint(verdict) != fmt.Sprint(other) {
			t.Fatalf("one payload has two verdicts: %v and %v", verdict, other)
		}
	})
}
