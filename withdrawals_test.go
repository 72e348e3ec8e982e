package main

import (
	"maps"
	"slices"
	"testing"
)

func TestAWithdrawalHasAnAmountACurrencyAndMetadata(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		got := s.alice.Post("/withdrawals", "k", `{"amount":7.5,"currency":" chf","metadata":{"a":1}}`).WantFirst(201)
		s.equal([]string{got.Field("amount"), got.Field("currency"), got.Field("metadata"), got.Field("status")}, `[7.50 CHF {"a":1} new]`)
		s.equal(got.Location(), "/withdrawals/"+got.Field("id"))
		s.equal(s.alice.Get(got.Location()).Body, got.Body)

		bad := badFields(s, s.alice.Post("/withdrawals", "k2", `{"amount":"0.5","currency":"JPY","side":"buy"}`))
		s.equal(slices.Sorted(maps.Keys(bad)), []string{"amount", "side"})
	})
}

func TestTheLifecycleOfAWithdrawal(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		wantLifecycle(s, "/withdrawals", aWithdrawal,
			map[string][]string{"new": nil, "accepted": {"accepted"}, "completed": {"accepted", "completed"}, "rejected": {"rejected"}},
			"new>accepted", "new>rejected", "accepted>completed", "accepted>rejected")
	})
}
