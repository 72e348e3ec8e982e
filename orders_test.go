package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"orderd/internal/problem"
	"orderd/internal/testutil/apitest"
)

// orderWith is a valid order with some fields replaced, given as JSON.
func orderWith(changes string) string {
	var members map[string]json.RawMessage
	for _, object := range []string{anOrder, "{" + changes + "}"} {
		if err := json.Unmarshal([]byte(object), &members); err != nil {
			panic(err)
		}
	}
	body, _ := json.Marshal(members)
	return string(body)
}

// badFields is the errors of an invalid_request, by field.
func badFields(s *site, a answer) map[string]string {
	s.Helper()
	var list []problem.Field
	s.must(json.Unmarshal([]byte(a.WantProblem(400, "invalid_request").Field("errors")), &list))
	bad := map[string]string{}
	for _, f := range list {
		bad[f.Field] = f.Detail
	}
	return bad
}

func TestFieldsAreStoredInTheirNormalForm(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for i, c := range []struct{ changes, field, want string }{
			{`"instrument":" us0378331005\t"`, "instrument", "US0378331005"},
			{`"side":" SELL "`, "side", "sell"},
			{`"currency":"\u00a0usd"`, "currency", "USD"},
			{`"amount":" 100.5 "`, "amount", "100.50"},
			{`"amount":100.5`, "amount", "100.50"},
			{`"amount":100.000`, "amount", "100.00"}, // as a number, the same payload as 100
			{`"amount":1.5e3`, "amount", "1500.00"},
			{`"amount":999999999999999.99`, "amount", "999999999999999.99"},
			{`"amount":"5","currency":"JPY"`, "amount", "5"},
			{`"amount":"1.5","currency":"KWD"`, "amount", "1.500"},
			{`"limit_price":" 187.5"`, "limit_price", "187.50"},
			{`"limit_price":0.00000001`, "limit_price", "0.00000001"},
			{`"amount":"25.0000"`, "amount", "25.00"},
			{`"amount":"3000.00","currency":"JPY"`, "amount", "3000"},
			{`"amount":"1E+2"`, "amount", "100.00"},
			{`"limit_price":"0.0000400000"`, "limit_price", "0.00004"},
			{`"limit_price":"4e-05"`, "limit_price", "0.00004"},
			{`"amount":null,"quantity":"+.50"`, "quantity", "0.5"},
			{`"limit_price":null`, "limit_price", ""},
		} {
			got := s.alice.Post("/orders", fmt.Sprint(i), orderWith(c.changes)).Want(201)
			s.equal(got.Field(c.field), c.want)
			s.equal(s.alice.Get(got.Location()).Body, got.Body)
		}
	})
}

func TestABadFieldIsRefusedByNameWithTheReason(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for _, c := range []struct{ changes, field, want string }{
			{`"instrument":"US0378331006"`, "instrument", "check digit"},
			{`"instrument":"AAPL"`, "instrument", "must be an ISIN"},
			{`"instrument":null`, "instrument", "required"},
			{`"side":"hold"`, "side", "buy, sell"},
			{`"side":1`, "side", "a string"},
			{`"currency":"EURO"`, "currency", "ISO 4217"},
			{`"currency":"uſd"`, "currency", "ISO 4217"},
			{`"currency":""`, "currency", "ISO 4217"},
			{`"amount":"100,00"`, "amount", "comma"},
			{`"amount":"1,000.00"`, "amount", "comma"},
			{`"amount":"100.000"`, "amount", "EUR allows 2"},
			{`"amount":100.001`, "amount", "EUR allows 2"},
			{`"amount":1e-999999999999`, "amount", "EUR allows 2"},
			{`"amount":1e999999999999`, "amount", "15 digits"},
			{`"amount":0`, "amount", "above zero"},
			{`"amount":-1e30`, "amount", "above zero"},
			{`"amount":true`, "amount", "a decimal string or a number"},
			{`"limit_price":"1.000000001"`, "limit_price", "allows 8"},
			{`"metadata":[]`, "metadata", "object"},
			{`"Amount":"1"`, "Amount", "not a field"},
			{`"ammount":"1"`, "ammount", "takes instrument, side, currency, quantity, amount, limit_price, client_order_id, metadata"},
		} {
			if bad := badFields(s, s.alice.Post("/orders", "k", orderWith(c.changes))); len(bad) != 1 || !strings.Contains(bad[c.field], c.want) {
				s.Errorf("%s: got %v, want %s: %s", c.changes, bad, c.field, c.want)
			}
		}
		all := badFields(s, s.alice.Post("/orders", "k", `{"side":"x","amount":"x","currency":"x","x":1}`))
		s.equal(slices.Sorted(maps.Keys(all)), []string{"amount", "currency", "instrument", "side", "x"})
	})
}

func TestMetadataComesBackIntact(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		const metadata = `{"z":9007199254740993,"a":[1.10,1e300,null],"nul":"\u0000","none":null,"text":"'; --<é😀>\"$1"}`
		body := orderPlus(`"metadata": ` + strings.ReplaceAll(metadata, `,"`, ",\n \""))
		first := s.alice.Post("/orders", "k", body).WantFirst(201)
		s.alice.Post("/orders", "k", body).WantReplayOf(first)
		for _, a := range []answer{
			first, s.alice.Get(first.Location()), s.alice.Get("/orders"), s.alice.Get("/replays?key=k"), s.operator.Get("/admin/events"),
		} {
			if !strings.Contains(a.Body, `"metadata":`+metadata) {
				s.Errorf("got %v, want it to have %s", a, metadata)
			}
		}
	})
}

// wantLifecycle tries every change of status, from every status.
func wantLifecycle(s *site, path, body string, ways map[string][]string, allowed ...string) {
	for from, way := range ways {
		for to := range ways {
			object := s.alice.Post(path, from+to, body).Want(201).Location()
			move := func(status string) answer {
				return s.operator.Put("/admin"+object+"/status", `{"status":"`+status+`"}`)
			}
			for _, status := range way {
				move(status).Want(200)
			}
			before := s.alice.Get(object).Body
			switch got := move(to); {
			case from == to:
				s.equal(got.Want(200).Body, before)
			case slices.Contains(allowed, from+">"+to):
				s.equal(got.Want(200).Field("status"), to)
				s.equal(s.alice.Get(object).Body, got.Body)
			default:
				got.WantProblem(422, "invalid_transition")
				s.equal(s.alice.Get(object).Body, before)
			}
		}
	}
}

func TestTheLifecycleOfAnOrder(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		wantLifecycle(s, "/orders", anOrder,
			map[string][]string{"new": nil, "accepted": {"accepted"}, "filled": {"accepted", "filled"}, "rejected": {"rejected"}, "cancelled": {"cancelled"}},
			"new>accepted", "new>rejected", "new>cancelled", "accepted>filled", "accepted>rejected", "accepted>cancelled")
	})
}

func TestACancelAndAFillNeverBothSucceed(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for i := range 20 {
			order := s.alice.Post("/orders", fmt.Sprint(i), anOrder).Location()
			s.operator.Put("/admin"+order+"/status", `{"status":"accepted"}`).Want(200)
			answers := apitest.Together(2, func(who int) answer {
				if who == 0 {
					return s.operator.Put("/admin"+order+"/status", `{"status":"filled"}`)
				}
				return s.alice.Post(order+"/cancel", fmt.Sprint("cancel", i), "")
			})
			winner := theWinner(s, answers)
			answers[1-winner].WantProblem(422, "invalid_transition")
			s.equal(s.alice.Get(order).Body, answers[winner].Body)
		}
	})
}

func TestACancelTakesNoFields(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		order := s.alice.Post("/orders", "k", anOrder).Location()
		s.equal(badFields(s, s.alice.Post(order+"/cancel", "c", `{"why":"x"}`)), "map[why:is not a field of this request, which takes none]")
	})
}

func TestOnlyACancelTakesNullForAnEmptyBody(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		bodies := []string{"null", "", "{}", " null\r\n", "\ufeffnull"}
		for i, body := range bodies {
			cancel := s.alice.Post("/orders", fmt.Sprint("order", i), anOrder).Want(201).Location() + "/cancel"
			key := fmt.Sprint("cancel", i)
			first := s.alice.Post(cancel, key, body).WantFirst(200)
			for _, retry := range bodies {
				s.alice.Post(cancel, key, retry).WantReplayOf(first)
			}
		}

		order := s.alice.Post("/orders", "k", anOrder).Want(201).Location()
		for _, body := range []string{`"null"`, "NULL", "null null", "[null]", "false"} {
			s.alice.Post(order+"/cancel", "c", body).WantProblem(400, "invalid_json")
		}
		s.alice.Post("/orders", "c", "null").WantProblem(400, "invalid_json")
		s.alice.Post("/withdrawals", "c", "null").WantProblem(400, "invalid_json")
		s.operator.Put("/admin"+order+"/status", "null").WantProblem(400, "invalid_json")
		s.operator.Put("/admin/market", "null").WantProblem(400, "invalid_json")
	})
}

func TestWhatEachClosingStops(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		keys := 0
		post := func(c apitest.Caller, path, body string) string {
			keys++
			return c.Post(path, fmt.Sprint(keys), body).Field("code")
		}
		for _, c := range []struct {
			gate, field string
			want        []string // order, other instrument, other client, withdrawal, cancel
		}{
			{"/admin/market", "open", []string{"market_closed", "market_closed", "market_closed", "", ""}},
			{"/admin/accounts/alice", "open", []string{"account_closed", "account_closed", "", "account_closed", ""}},
			{"/admin/instruments/us0378331005", "tradable", []string{"instrument_not_tradable", "", "instrument_not_tradable", "", ""}},
		} {
			order := s.alice.Post("/orders", c.gate, anOrder).Want(201).Location()
			s.equal(s.operator.Get(c.gate).Field(c.field), true)
			for range 2 {
				s.equal(s.operator.Put(c.gate, `{"`+c.field+`":false}`).Want(200).Field(c.field), false)
			}
			s.equal(s.operator.Get(c.gate).Field(c.field), false)
			s.equal(strings.Join([]string{
				post(s.alice, "/orders", anOrder),
				post(s.alice, "/orders", orderWith(`"instrument":"DE0007164600"`)),
				post(s.bob, "/orders", anOrder),
				post(s.alice, "/withdrawals", aWithdrawal),
				post(s.alice, order+"/cancel", ""),
			}, ","), strings.Join(c.want, ","))
			s.equal(post(s.alice, "/orders", `{}`), "invalid_request") // fields come before state
			s.operator.Put(c.gate, `{"`+c.field+`":true}`).Want(200)
		}
	})
}
