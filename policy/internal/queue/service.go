package queue

import (
	"math"
	"math/rand/v2"
)

// Service draws a service time, in seconds.
type Service func(*rand.Rand) float64

// Constant always takes the same time.
func Constant(seconds float64) Service {
	return func(*rand.Rand) float64 { return seconds }
}

// Exponential is the memoryless service of an M/M/1 queue.
func Exponential(mean float64) Service {
	return func(r *rand.Rand) float64 { return mean * r.ExpFloat64() }
}

// Lognormal has the given mean and variance, and a tail heavier than any exponential.
func Lognormal(mean, variance float64) Service {
	sigma := math.Sqrt(math.Log1p(variance / (mean * mean)))
	mu := math.Log(mean) - sigma*sigma/2
	return func(r *rand.Rand) float64 { return math.Exp(mu + sigma*r.NormFloat64()) }
}
