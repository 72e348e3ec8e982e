package simhost

import (
	"math/rand/v2"
	"time"
)

// Dice are seeded random numbers, for one goroutine at a time.
type Dice struct{ *rand.Rand }

// NewDice makes one of a seed's independent streams.
func NewDice(seed, stream uint64) Dice { return Dice{rand.New(rand.NewPCG(seed, stream))} }

// Chance is true with the probability p.
func (d Dice) Chance(p float64) bool { return d.Float64() < p }

// Between draws a duration in whole milliseconds.
func (d Dice) Between(least, most time.Duration) time.Duration {
	extra := time.Duration(d.Int64N(int64(most-least) + 1))
	return (least + extra).Truncate(time.Millisecond)
}

// OneOf draws one of the choices.
func OneOf[T any](d Dice, choices ...T) T { return choices[d.IntN(len(choices))] }
