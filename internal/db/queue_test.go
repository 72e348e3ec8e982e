package db

import (
	"slices"
	"testing"

	"github.com/google/uuid"
)

func TestThoseWhoFloodLeaveRoomForTheRest(t *testing.T) {
	p := NewPlaces(120)
	var got []int
	for client := range int64(3) {
		n := 0
		for p.Take(client) {
			n++
		}
		got = append(got, n)
	}
	if !slices.Equal(got, []int{60, 30, 15}) || !p.Take(3) {
		t.Errorf("three floods took %v places of 120", got)
	}
	p.Leave(0)
	if p.Take(0) || !p.Take(3) || p.Taken() != 106 {
		t.Error("a place that came free did not go to the one who holds fewer")
	}
}

func TestIDsRiseEvenIfTimeDoesNot(t *testing.T) {
	var ids IDs
	last := FirstID(1000)
	for i := range 10_000 {
		id := ids.Next(Time(1000 - i%2))
		if id <= last || id >= FirstID(1003) || uuid.MustParse(id).Version() != 7 {
			t.Fatalf("%s follows %s", id, last)
		}
		last = id
	}
}
