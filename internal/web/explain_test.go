package web

import (
	"strings"
	"testing"

	"github.com/go-json-experiment/json"
)

func explained(t *testing.T, body string) string {
	var members map[string]any
	err := json.Unmarshal([]byte(body), &members)
	if err == nil {
		t.Fatalf("%q is valid", body)
	}
	return explain([]byte(body), err)
}

func TestACommonMistakeInABodyIsNamed(t *testing.T) {
	for cause, bodies := range map[string][]string{
		"a form": {
			"side=buy&amount=1", "currency=EUR", "metadata%5Ba%5D=1", "note=1", "%7B%22a%22%3A1%7D=",
			"--x\r\nContent-Disposition: form-data; name=\"side\"\r\n\r\nbuy\r\n--x--",
		},
		"a shell":                {`'{side:buy}'`, `{side:buy}`, `{ side: "buy" }`, `'{"side":"buy"}'`, `{\"side\":\"buy\"}`, `{\side\:\buy\}`, `side:buy`},
		"no comments":            {"// order\n{}", `{"a":1 /* one */}`, "{\"a\":1, // one\n\"b\":2}", "# order\n{}", "{} // done", `{"a":/**/1}`},
		"trailing comma":         {`{"a":1,}`, "{\"a\":1 ,\r\n}", `{"a":[1, ]}`, `{"a":{"b":1,},"c":2}`},
		"straight double quotes": {`{'a':1}`, `{“a”:1}`, `{"a":'b'}`},
		"bare words":             {`{"a":True}`, `{"a":None}`, `{"a":NaN}`, `{"a":undefined}`},
		"only once":              {`"{\"a\":1}"`},
		"charset=windows-1252":   {"{\"a\":\"Zo\xeb\"}"},
		"code fence":             {"```json\n{}\n```"},
		"gzip":                   {"\x1f\x8b\x08\x00"},
	} {
		for _, body := range bodies {
			if got := explained(t, body); !strings.Contains(got, cause) {
				t.Errorf("%q: got %q, want it to say %q", body, got, cause)
			}
		}
	}
}

func TestTextInsideAStringIsNotTakenForAMistake(t *testing.T) {
	for _, body := range []string{`{"url":"http://x/?a=b" "b":1}`, `{"a":",}","b":01}`, `{"a":"'{b:c}'"`, `{"a":}`} {
		if got := explained(t, body); strings.Contains(got, ". ") {
			t.Errorf("%q: got %q, want no guess at the cause", body, got)
		}
	}
}
