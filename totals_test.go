package main

import (
	"context"
	"fmt"
	"maps"
	"math/big"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

// totalLines reads the totals, each as a line, in sorted order. query may be empty.
func totalLines(s *site, query string) []string {
	var totals struct {
		Data []struct {
			Kind, Status, Side, Currency, Amount string
			Count                                int
			ByQuantity                           int `json:"by_quantity"`
		}
	}
	s.operator.Get("/admin/totals?" + query).Decode(&totals)
	var lines []string
	for _, t := range totals.Data {
		lines = append(lines, fmt.Sprintln(t.Kind, t.Status, t.Side, t.Currency, t.Count, t.Amount, t.ByQuantity))
	}
	slices.Sort(lines)
	return lines
}

// listedTotalLines is totalLines, worked out from the lists with fractions.
func listedTotalLines(s *site, query string, decimals map[string]int) []string {
	type group struct{ kind, status, side, currency string }
	counts, byQuantity, sums := map[group]int{}, map[group]int{}, map[group]*big.Rat{}
	for _, kind := range []string{"order", "withdrawal"} {
		var page struct {
			Data []struct{ Status, Side, Currency, Amount string }
			Next *string
		}
		s.operator.Get("/admin/" + kind + "s?limit=500&" + query).Decode(&page)
		s.equal(page.Next == nil, true)
		for _, o := range page.Data {
			g := group{kind, o.Status, o.Side, o.Currency}
			if counts[g] == 0 {
				sums[g] = new(big.Rat)
			}
			counts[g]++
			if amount, ok := new(big.Rat).SetString(o.Amount); ok {
				sums[g].Add(sums[g], amount)
			} else {
				byQuantity[g]++
			}
		}
	}
	var lines []string
	for g, sum := range sums {
		lines = append(lines, fmt.Sprintln(g.kind, g.status, g.side, g.currency, counts[g], sum.FloatString(decimals[g.currency]), byQuantity[g]))
	}
	slices.Sort(lines)
	return lines
}

func drawOne[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// drawAmount has 15 digits before its point half of the time.
func drawAmount(r *rand.Rand, decimals int) string {
	whole := drawOne(r, 999_999_999_999_999, 1e14+r.Int64N(9e14), 1000+r.Int64N(1e6), 1000)
	fraction := fmt.Sprintf("%03d", r.IntN(1000))[:decimals]
	return strings.TrimSuffix(fmt.Sprint(whole, ".", fraction), ".")
}

func TestTotalsAreTheExactSumsOfTheListedObjects(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		r := rand.New(rand.NewPCG(27, 1))
		decimals := map[string]int{"JPY": 0, "EUR": 2, "KWD": 3}
		currencies := slices.Sorted(maps.Keys(decimals))
		s.advance(0)
		start := s.now()
		for i := range 120 {
			s.setClock(time.Duration(r.IntN(5)-1) * time.Millisecond) // sometimes back
			currency := drawOne(r, currencies...)
			size := fmt.Sprintf(`"amount":%q`, drawAmount(r, decimals[currency]))
			path, side, done := "/withdrawals", "", "completed"
			if r.IntN(4) > 0 {
				path, side, done = "/orders", `,"instrument":"US0378331005","side":"`+drawOne(r, "buy", "sell")+`"`, "filled"
				size = drawOne(r, size, size, size, `"quantity":"1.125"`)
			}
			body := fmt.Sprintf(`{"currency":%q,%s%s}`, currency, size, side)
			made := drawOne(r, s.alice, s.bob).Post(path, fmt.Sprint(i), body).Want(201)
			for _, status := range drawOne(r, nil, nil, nil, []string{"rejected"}, []string{"accepted"}, []string{"accepted", done}) {
				s.operator.Put("/admin"+made.Location()+"/status", `{"status":"`+status+`"}`).Want(200)
			}
		}

		s.equal(len(totalLines(s, "")) > 20, true)
		s.equal(totalLines(s, ""), listedTotalLines(s, "", decimals))
		for range 30 {
			query := url.Values{}
			for _, bound := range []string{"since", "until"} {
				if r.IntN(3) > 0 {
					query.Set(bound, start.Add(time.Duration(r.IntN(130))*time.Millisecond).UTC().Format(time.RFC3339Nano))
				}
			}
			if client := drawOne(r, "", "", "alice", "bob", "unknown"); client != "" {
				query.Set("client", client)
			}
			s.equal(totalLines(s, query.Encode()), listedTotalLines(s, query.Encode(), decimals))
		}
	})
}

func TestTotalsOfManyPiecesCountEachObjectOnceAndPassInt64(t *testing.T) {
	apitest.SkipIfShort(t)
	onEachDatabase(t, func(s *site) {
		s.alice.Post("/orders", "a", orderWith(`"amount":"999999999999999.999","currency":"KWD"`)).Want(201)
		const columns = `client_id, status, reason, created_at, updated_at,
			client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata`
		// In several statements, since PostgreSQL cuts off a long one on a busy machine.
		for batch := range 20 {
			s.exec(fmt.Sprintf(`
				WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < 1000)
				INSERT INTO orders (id, %[1]s) SELECT 'copy %[2]d ' || n, %[1]s
				FROM copies, (SELECT * FROM orders ORDER BY seq LIMIT 1) AS original`, columns, batch))
		}
		want := []string{"order new buy KWD 20001 20000999999999999979.999 0\n"}
		s.equal(totalLines(s, ""), want)
		s.equal(totalLines(s, "client=alice&since=2020-01-01"), want)
	})
}

func TestTotalsHaveTheirShapeAndRefuseBadInput(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.equal(s.operator.Get("/admin/totals").Want(200).Body, `{"data":[]}`+"\n")
		s.alice.Post("/withdrawals", "w", aWithdrawal).Want(201)
		s.alice.Post("/orders", "o", orderWith(`"amount":null,"quantity":"2"`)).Want(201)
		s.equal(s.operator.Get("/admin/totals").Field("data"), `[`+
			`{"kind":"order","status":"new","side":"buy","currency":"EUR","count":1,"amount":"0.00","by_quantity":1},`+
			`{"kind":"withdrawal","status":"new","side":null,"currency":"EUR","count":1,"amount":"100.00","by_quantity":0}]`)

		s.alice.Get("/admin/totals").WantProblem(403, "forbidden")
		for _, query := range []string{"since=03/04/2026", "until=", "client=a%00", "status=new", "limit=1"} {
			s.operator.Get("/admin/totals?"+query).WantProblem(400, "invalid_request")
		}
	})
}

func TestTotalsStopWhenTheirCallerHasLeft(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.alice.Post("/orders", "a", anOrder).Want(201)
		ctx, leave := context.WithCancel(s.Context())
		leave()
		request := httptest.NewRequestWithContext(ctx, http.MethodGet, "/admin/totals", nil)
		request.Header.Set("Authorization", "Bearer "+s.operator.Token)
		response := httptest.NewRecorder()
		s.server.Load().handler().ServeHTTP(response, request)
		apitest.Read(s.T, response.Result(), nil).WantProblem(503, "unavailable")
		s.equal(strings.Contains(s.log.String(), `"level":"error"`), false)
	})
}
