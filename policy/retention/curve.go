// Package retention says what data is worth and which file goes next. It is
// handed values and a time, and touches no disk, clock or log.
package retention

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

// MaxValue is the highest value that a byte can have.
const MaxValue = 100

// Forever is the age that a curve needs to reach a value that it never reaches.
const Forever = time.Duration(math.MaxInt64)

// A Curve gives a byte's value, from 0 to MaxValue, by its age. It never
// rises. The zero Curve is worth nothing.
type Curve struct {
	value func(age time.Duration) float64
}

// A Point is a corner of a piecewise-linear curve.
type Point struct {
	Age   time.Duration
	Value float64
}

// Value is what a byte of the given age is worth. A negative age counts as zero.
func (c Curve) Value(age time.Duration) float64 {
	if c.value == nil {
		return 0
	}
	return c.value(max(age, 0))
}

// ageAt is the least age at which the curve is at or below value, or Forever.
func (c Curve) ageAt(value float64) time.Duration {
	low, high := time.Duration(0), Forever
	for low < high {
		if mid := low + (high-low)/2; c.Value(mid) <= value {
			high = mid
		} else {
			low = mid + 1
		}
	}
	return low
}

// Constant keeps one value at every age.
func Constant(initial float64) (Curve, error) {
	return Curve{func(time.Duration) float64 { return initial }}, checkValue(initial)
}

// Exponential halves its value every halfLife.
func Exponential(initial float64, halfLife time.Duration) (Curve, error) {
	if halfLife <= 0 {
		return Curve{}, errors.New("half_life must be longer than zero")
	}
	return Curve{func(age time.Duration) float64 {
		return initial * math.Exp2(-float64(age)/float64(halfLife))
	}}, checkValue(initial)
}

// Arctan stays near initial until about plateau, falls over about decline, and
// then trails off (Hildrum et al., §3).
func Arctan(initial float64, plateau, decline time.Duration) (Curve, error) {
	if plateau < 0 || decline <= 0 {
		return Curve{}, errors.New("decline must be longer than zero, and plateau not negative")
	}
	// This is π/2 − arctan((age − plateau)/decline), in a form that keeps its digits in the tail.
	shape := func(age time.Duration) float64 { return math.Atan2(float64(decline), float64(age-plateau)) }
	start := shape(0)
	return Curve{func(age time.Duration) float64 { return initial * min(shape(age)/start, 1) }}, checkValue(initial)
}

// Points is linear between the points, and flat before the first and after the last.
func Points(points []Point) (Curve, error) {
	if len(points) == 0 {
		return Curve{}, errors.New("a curve needs at least one point")
	}
	for i, p := range points {
		if err := checkValue(p.Value); err != nil {
			return Curve{}, err
		}
		if p.Age < 0 || i > 0 && p.Age <= points[i-1].Age {
			return Curve{}, fmt.Errorf("point %d is not later than the one before; list the points by rising age", i+1)
		}
		if i > 0 && p.Value > points[i-1].Value {
			return Curve{}, fmt.Errorf("the curve rises from %g to %g at point %d; a value may only fall or stay level with age",
				points[i-1].Value, p.Value, i+1)
		}
	}
	points = slices.Clone(points)
	return Curve{func(age time.Duration) float64 {
		next := slices.IndexFunc(points, func(p Point) bool { return p.Age > age })
		switch next {
		case 0:
			return points[0].Value
		case -1:
			return points[len(points)-1].Value
		}
		a, b := points[next-1], points[next]
		return max(a.Value+(b.Value-a.Value)*(float64(age-a.Age)/float64(b.Age-a.Age)), b.Value)
	}}, nil
}

func checkValue(v float64) error {
	if !(v >= 0 && v <= MaxValue) {
		return fmt.Errorf("value %g is out of range; use 0 to %d", v, MaxValue)
	}
	return nil
}
