package simulate

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/vatd-project/vatd/policy/placement"
	"github.com/vatd-project/vatd/policy/retention"
)

const (
	placementEpoch     = time.Hour
	placementCapacity  = 1e13   // of one vat
	placementReadLimit = 1e9    // of one vat
	placementArrivals  = 0.0175 // of all capacity, in an epoch
	// placementMeanLoad is a full vat's load if it holds a fair sample of what arrives.
	placementMeanLoad = 0.65
)

// placementWorld is the vats and classes of one run. Values are whole numbers, as in the paper.
type placementWorld struct {
	vats     []placementVat
	classes  []placementClass
	epoch    int32
	shares   map[string]map[string]float64 // of the last plan
	meanRate float64                       // the read rate of an average new byte
	random   *rand.Rand
	order    *rand.Rand // apart, so that every policy draws the same arrivals
}

type placementClass struct {
	placement.Class // Incoming is the expected arrivals
	accepts         []int
	values          []uint8 // by age in epochs
}

type placementVat struct {
	placement.Vat
	cohorts []placementCohort
	byValue [retention.MaxValue + 1]float64
	used    float64
	load    float64
}

// placementCohort is the bytes of one class and epoch on a vat.
type placementCohort struct {
	class, born int32
	bytes       float64
}

// accepted is how many vats the class of the given rank accepts: all for the
// first, then fewer by a Zipf-like law, but at least three.
func (c PlacementConfig) accepted(rank int) int {
	return min(max(int(math.Round(float64(c.Vats)*placementZipf(rank, c.ThetaAccept))), 3), c.Vats)
}

func placementZipf(rank int, theta float64) float64 { return math.Pow(float64(rank+1), theta-1) }

func newPlacementWorld(c PlacementConfig, seed uint64) (*placementWorld, error) {
	const day = 24 * time.Hour
	r := rand.New(rand.NewPCG(seed, 0))
	w := &placementWorld{vats: make([]placementVat, c.Vats), classes: make([]placementClass, c.Classes)}
	w.random, w.order = r, rand.New(rand.NewPCG(seed, 1))
	for v := range w.vats {
		w.vats[v].Vat = placement.Vat{Name: fmt.Sprint("v", v), Capacity: placementCapacity, ReadLimit: placementReadLimit}
	}
	var arrivals, reads float64
	for i, rank := range r.Perm(c.Classes) {
		class := &w.classes[i]
		class.Class = placement.Class{Name: fmt.Sprint("c", i), Incoming: placementZipf(i, c.ThetaArrive), ReadRate: r.ExpFloat64()}
		class.accepts = r.Perm(c.Vats)[:c.accepted(rank)]
		slices.Sort(class.accepts)
		for _, v := range class.accepts {
			class.Vats = append(class.Vats, w.vats[v].Name)
		}
		plateau, decline := []time.Duration{day, 2 * day, 7 * day}[r.IntN(3)], []time.Duration{day / 8, day / 2}[r.IntN(2)]
		curve, err := retention.Arctan(50+50*r.Float64(), plateau, decline)
		if err != nil {
			return nil, err
		}
		for age := range c.Epochs {
			class.values = append(class.values, uint8(math.Round(curve.Value(time.Duration(age)*placementEpoch))))
		}
		class.Value = float64(class.values[0])
		arrivals += class.Incoming
		reads += class.Incoming * class.ReadRate
	}
	w.meanRate = placementMeanLoad * placementReadLimit / placementCapacity
	for i := range w.classes {
		w.classes[i].Incoming *= placementArrivals * w.capacity() / arrivals
		w.classes[i].ReadRate *= w.meanRate * arrivals / reads
	}
	return w, nil
}

func (w *placementWorld) capacity() float64 { return float64(len(w.vats)) * w.vats[0].Capacity }

// pool replaces the vats by one that is as large as all, and accepts everything.
func (w *placementWorld) pool() {
	n := float64(len(w.vats))
	w.vats = []placementVat{{Vat: placement.Vat{Name: "pool", Capacity: n * placementCapacity, ReadLimit: n * placementReadLimit}}}
	for i := range w.classes {
		w.classes[i].accepts, w.classes[i].Vats = []int{0}, []string{"pool"}
	}
}

// arrivals draws each class's new bytes: normal, with a deviation equal to the
// mean, cut off at zero, and scaled so that the cut does not raise the mean.
func (w *placementWorld) arrivals() []float64 {
	mean := distuv.UnitNormal.CDF(1) + distuv.UnitNormal.Prob(1)
	bytes := make([]float64, len(w.classes))
	for i, c := range w.classes {
		bytes[i] = c.Incoming * max(1+w.random.NormFloat64(), 0) / mean
	}
	return bytes
}

func (w *placementWorld) value(c placementCohort) uint8 {
	return w.classes[c.class].values[w.epoch-c.born]
}

// recount brings every vat's sums up to date.
func (w *placementWorld) recount() {
	for i := range w.vats {
		v := &w.vats[i]
		v.used, v.load = 0, 0
		clear(v.byValue[:])
		for _, c := range v.cohorts {
			w.count(v, c)
		}
	}
}

func (w *placementWorld) count(v *placementVat, c placementCohort) {
	v.byValue[w.value(c)] += c.bytes
	v.used += c.bytes
	v.load += c.bytes * w.classes[c.class].ReadRate
}

func (w *placementWorld) write(vat, class int, bytes float64) {
	if v := &w.vats[vat]; bytes > 0 {
		c := placementCohort{int32(class), w.epoch, bytes}
		v.cohorts = append(v.cohorts, c)
		w.count(v, c)
	}
}

// waterline is the lowest value that the vat keeps once it has made room, or 0
// if it is not full; excess is how many bytes of that value must go.
func (v *placementVat) waterline() (level int, excess float64) {
	excess = v.used - v.Capacity
	if excess < -1e-9*v.Capacity {
		return 0, 0
	}
	for level < retention.MaxValue && v.byValue[level] <= max(excess, 0)+1e-9*v.Capacity {
		excess -= v.byValue[level]
		level++
	}
	return level, excess
}

// reclaim deletes the lowest values first, whatever a plan had in mind.
func (w *placementWorld) reclaim() {
	for i := range w.vats {
		v := &w.vats[i]
		level, excess := v.waterline()
		kept := v.cohorts[:0]
		for _, c := range v.cohorts {
			value := int(w.value(c))
			if value == level && excess > 0 {
				c.bytes, excess = c.bytes-excess, excess-c.bytes
			}
			if value >= level && c.bytes > 0 {
				kept = append(kept, c)
			}
		}
		v.cohorts = kept
	}
	w.recount()
}

// move carries out a plan's moves, and returns the bytes moved.
func (w *placementWorld) move(moves []placement.Move) (total float64) {
	if len(moves) == 0 {
		return 0
	}
	vats, classes := map[string]int{}, map[string]int32{}
	for i := range w.vats {
		vats[w.vats[i].Name] = i
	}
	for i := range w.classes {
		classes[w.classes[i].Name] = int32(i)
	}
	arriving := make([][]placementCohort, len(w.vats))
	for _, m := range moves {
		class, to, cohorts := classes[m.Class], vats[m.To], w.vats[vats[m.From]].cohorts
		for k := len(cohorts) - 1; k >= 0 && m.Bytes > 0; k-- {
			c := &cohorts[k]
			if c.class != class || c.bytes == 0 || float64(w.value(*c)) < m.MinValue || float64(w.value(*c)) > m.MaxValue {
				continue
			}
			bytes := min(c.bytes, m.Bytes)
			c.bytes, m.Bytes, total = c.bytes-bytes, m.Bytes-bytes, total+bytes
			arriving[to] = append(arriving[to], placementCohort{class, c.born, bytes})
		}
	}
	for i, cohorts := range arriving {
		if v := &w.vats[i]; len(cohorts) > 0 {
			v.cohorts = append(v.cohorts, cohorts...)
			slices.SortStableFunc(v.cohorts, func(a, b placementCohort) int { return int(a.born - b.born) })
		}
	}
	w.recount()
	return total
}

// state is what the vats would report, with the expected arrivals.
func (w *placementWorld) state(alpha float64) placement.State {
	s := placement.State{Alpha: alpha, Stored: []placement.Stored{}}
	for _, c := range w.classes {
		s.Classes = append(s.Classes, c.Class)
	}
	// Cohorts are in order of age, so those of one class and value follow one another.
	latest := make([]int, len(w.classes))
	for i := range w.vats {
		v, first := &w.vats[i], len(s.Stored)
		s.Vats = append(s.Vats, v.Vat)
		for _, c := range v.cohorts {
			value := float64(w.value(c))
			if at := latest[c.class] - 1; at >= first && s.Stored[at].Value == value {
				s.Stored[at].Bytes += c.bytes
				continue
			}
			s.Stored = append(s.Stored, placement.Stored{Vat: v.Name, Class: w.classes[c.class].Name, Value: value, Bytes: c.bytes})
			latest[c.class] = len(s.Stored)
		}
	}
	return s
}
