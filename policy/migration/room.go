package migration

import (
	"cmp"
	"math"
	"slices"
)

// A room is the space that a vat can give to moved data without deleting
// anything that is worth as much.
type room struct {
	values   []float64 // of the deletable tranches, rising
	below    []float64 // below[i] is the free bytes, and those of the first i tranches
	promised float64
	cheapest float64 // of what was promised
}

func newRoom(v Vat) room {
	r := room{below: []float64{v.Free}, cheapest: math.Inf(1)}
	byValue := func(a, b Tranche) int { return cmp.Compare(a.Value, b.Value) }
	for i, t := range slices.SortedFunc(slices.Values(v.Deletable), byValue) {
		r.values, r.below = append(r.values, t.Value), append(r.below, r.below[i]+t.Bytes)
	}
	return r
}

// fits also keeps a cohort from pushing out one that is moved in before it.
func (r *room) fits(c Cohort) bool {
	cheaper, _ := slices.BinarySearch(r.values, min(c.Value, r.cheapest))
	return r.promised+c.Bytes <= r.below[cheaper]
}

func (r *room) take(c Cohort) { r.promised, r.cheapest = r.promised+c.Bytes, min(r.cheapest, c.Value) }
