package retention

import (
	"math"
	"time"
)

// A Class is what retention needs to know of a class of files.
type Class struct {
	Name   string
	Curve  Curve
	MinAge time.Duration // never deleted before
	MaxAge time.Duration // deleted then, even with room to spare; 0 for never
}

// Young reports whether min_age protects a file of this age.
func (c *Class) Young(age time.Duration) bool { return max(age, 0) < c.MinAge }

// Expired reports whether a file of this age has outlived max_age.
func (c *Class) Expired(age time.Duration) bool { return c.MaxAge > 0 && age >= c.MaxAge }

// Lifetime is the age at which a file goes from a vat whose waterline stays
// where it is, or Forever.
func (c *Class) Lifetime(waterline float64) time.Duration {
	age := Forever
	if waterline > 0 {
		age = max(c.Curve.ageAt(waterline), c.MinAge)
	}
	if c.MaxAge > 0 {
		age = min(age, c.MaxAge)
	}
	return age
}

// Spread hands add the values of bytes whose ages lie evenly between youngest
// and oldest, rounded to levels that all classes share. It returns the bytes
// that min_age protects, which add does not get.
func (c *Class) Spread(youngest, oldest time.Duration, bytes float64, add func(value, bytes float64)) (protected float64) {
	if c.Young(oldest) {
		return bytes
	}
	if c.Young(youngest) {
		protected = bytes * float64(c.MinAge-youngest) / float64(oldest-youngest)
		youngest = c.MinAge
	}
	slices := min(1+int((c.Curve.Value(youngest)-c.Curve.Value(oldest))/levelStep), 32)
	width := (oldest - youngest) / time.Duration(slices)
	for i := range time.Duration(slices) {
		add(level(c.Curve.Value(youngest+i*width+width/2)), (bytes-protected)/float64(slices))
	}
	return protected
}

const levelStep = 0.5

// level rounds to levelStep, and below 4 to eighths of a power of two, so that
// the long tails of curves still rank against each other.
func level(value float64) float64 {
	if value >= 4 {
		return math.Round(value/levelStep) * levelStep
	}
	if value < 1.0/1024 {
		return 0
	}
	fraction, exponent := math.Frexp(value)
	return math.Ldexp(math.Round(fraction*16)/16, exponent)
}
