package placement

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

func TestSpreaderStaysWithinAFewWritesOfTheShares(t *testing.T) {
	const largest = 1000
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		choices, weights := make([]Choice, 1+rng.IntN(8)), 0.0
		for i := range choices {
			choices[i] = Choice{fmt.Sprint(i), 0.01 + rng.Float64()}
			weights += choices[i].Weight
		}
		var s Spreader
		placed, total := make([]float64, len(choices)), 0.0
		for range 2000 {
			guess, bytes := largest*rng.Float64(), largest*rng.Float64()*float64(rng.IntN(2))
			picked := s.Pick(choices, guess)
			s.Correct(choices, picked, bytes-guess)
			placed[picked], total = placed[picked]+bytes, total+bytes
			for i, c := range choices {
				if off := placed[i] - total*c.Weight/weights; math.Abs(off) > 2*largest {
					t.Fatalf("seed %d: choice %d is %g bytes from its share", seed, i, off)
				}
			}
		}
	}
}
