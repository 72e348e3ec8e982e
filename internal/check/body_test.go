package check

import (
	"fmt"
	"testing"
)

func TestTheKeyIsPutInTheBodyAndNothingElseChanges(t *testing.T) {
	for _, c := range []struct {
		form              bool
		field, body, want string
	}{
		{false, "k", ` { "b" : 1.0 }`, ` {"k":"K", "b" : 1.0 }`},
		{false, "k", `{ }`, `{"k":"K" }`},
		{false, "k", `{"a":{"k":1}, "k" : "old"}`, `{"a":{"k":1}, "k" : "K"}`},
		{false, "m.k", `{"a":"k","m":{"z":null}}`, `{"a":"k","m":{"k":"K","z":null}}`},
		{false, "m.n.k", `{"a":1}`, `{"m":{"n":{"k":"K"}},"a":1}`},
		{false, "m.1.k", `{"m":[{},{}]}`, `{"m":[{},{"k":"K"}]}`},
		{true, "k", `a=1`, `a=1&k=K`},
		{true, "m[k]", `m%5Bk%5D=old&a=1`, `m%5Bk%5D=K&a=1`},
	} {
		target := Target{Form: c.form, KeyField: c.field}
		got := target.withKey(c.body, "K")
		if got != c.want || target.withKey(got, "K") != got {
			t.Errorf("%s in %s: got %s, want %s", c.field, c.body, got, c.want)
		}
	}
}

func TestReorderingAFormKeepsItsLists(t *testing.T) {
	for body, want := range map[string]string{
		"a=1&b=2":                 "b=2&a=1",
		"t=x&t=y&a=1":             "a=1&t=x&t=y",
		"i[][a]=1&i%5B][b]=2&z=3": "z=3&i[][a]=1&i%5B][b]=2",
		"a=1":                     "a=1&",
	} {
		if got := reversedForm(body); got != want {
			t.Errorf("%s: got %s, want %s", body, got, want)
		}
	}
}

func TestNumbersAreFoundAtAnyDepth(t *testing.T) {
	const body = `{"a":"1","b":{"c":[true, -2.50]},"3":4,"key":5}`
	var got []string
	for _, at := range (&Target{KeyField: "key"}).numbers(body) {
		got = append(got, at.path+"="+at.in(body))
	}
	if fmt.Sprint(got) != "[b.c.1=-2.50 3=4]" {
		t.Errorf("got %v", got)
	}
}
