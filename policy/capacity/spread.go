package capacity

import (
	"cmp"
	"container/heap"
	"math"
	"slices"
)

// Layout is a tier's objects spread over its devices.
type Layout struct {
	Unit           []int32 // the device of each object, from 0
	MaxUtilization float64 // of the busiest device
	MaxFill        float64 // of the fullest; above 1 if the objects could not be made to fit
	MeanResponse   float64 // seconds, with one M/G/1 queue a device; +Inf if one is saturated
}

// Spread deals objects out to count devices by the LPT rule: the busiest object
// first, each to the least busy device that has room for it.
func Spread(objects []Object, d Device, count int64) Layout {
	units := int(min(count, int64(len(objects))))
	if units <= 0 {
		return Layout{}
	}
	jobs := make([]job, len(objects))
	for i, o := range objects {
		jobs[i] = job{o.Rate * d.Model.ServiceTime(o.RequestSize), o.Size / d.Capacity, int32(i)}
	}
	slices.SortFunc(jobs, func(a, b job) int {
		return cmp.Or(cmp.Compare(b.load, a.load), cmp.Compare(b.fill, a.fill))
	})
	layout := describe(objects, d, units, repack(jobs, deal(jobs, units), units))
	if layout.MaxFill > 1 {
		// Large, idle objects came too late to find room. Order by the larger of
		// an object's two shares of the tier instead.
		var total job
		for _, j := range jobs {
			total.load, total.fill = total.load+j.load, total.fill+j.fill
		}
		slices.SortFunc(jobs, func(a, b job) int {
			return cmp.Compare(max(b.load*total.fill, b.fill*total.load), max(a.load*total.fill, a.fill*total.load))
		})
		if other := describe(objects, d, units, repack(jobs, deal(jobs, units), units)); other.MaxFill < layout.MaxFill {
			layout = other
		}
	}
	return layout
}

// job is an object, or the sum of those on a device, in shares of one device.
type job struct {
	load, fill float64
	index      int32
}

// devices is a heap, with the least by its order on top.
type devices struct {
	units []job
	less  func(a, b job) bool
}

func (h *devices) Len() int           { return len(h.units) }
func (h *devices) Less(i, j int) bool { return h.less(h.units[i], h.units[j]) }
func (h *devices) Swap(i, j int)      { h.units[i], h.units[j] = h.units[j], h.units[i] }
func (h *devices) Push(unit any)      { h.units = append(h.units, unit.(job)) }
func (h *devices) Pop() any {
	last := h.units[len(h.units)-1]
	h.units = h.units[:len(h.units)-1]
	return last
}

// deal gives each job in turn to the least busy device with room. A device that
// lacked room waits in a second heap, emptiest first, until a job fits it.
func deal(jobs []job, units int) []int32 {
	idle := &devices{make([]job, units), func(a, b job) bool { return a.load < b.load || a.load == b.load && a.fill < b.fill }}
	tight := &devices{nil, func(a, b job) bool { return a.fill < b.fill }}
	for i := range idle.units {
		idle.units[i].index = int32(i)
	}
	unitOf := make([]int32, len(jobs))
	for _, j := range jobs {
		for idle.Len() > 0 && idle.units[0].fill+j.fill > 1 {
			heap.Push(tight, heap.Pop(idle))
		}
		for tries := 0; tries < 4 && tight.Len() > 0 && tight.units[0].fill+j.fill <= 1; tries++ {
			heap.Push(idle, heap.Pop(tight))
		}
		from := idle
		if idle.Len() == 0 {
			from = tight // it fits nowhere
		}
		unit := &from.units[0]
		unit.load, unit.fill, unitOf[j.index] = unit.load+j.load, unit.fill+j.fill, unit.index
		heap.Fix(from, 0)
	}
	return unitOf
}

// repack relieves overfull devices by trading their jobs for smaller ones from
// devices with room, choosing the trades that shift the least load.
func repack(jobs []job, unitOf []int32, units int) []int32 {
	const partners, offers = 32, 128 // devices tried for each overfull one, and jobs of each
	fill := make([]float64, units)
	for _, j := range jobs {
		fill[unitOf[j.index]] += j.fill
	}
	if slices.Max(fill) <= 1 {
		return unitOf
	}
	// Each device offers its last jobs, which are its least busy, and an empty place.
	held, roomy := make([][]job, units), &devices{nil, func(a, b job) bool { return a.fill < b.fill }}
	for u := range held {
		if held[u] = []job{{index: -1}}; fill[u] < 1 {
			heap.Push(roomy, job{fill: fill[u], index: int32(u)})
		}
	}
	for _, j := range slices.Backward(jobs) {
		if u := unitOf[j.index]; len(held[u]) < offers {
			held[u] = append(held[u], j)
		}
	}
	for over := range held {
		var spent []job
		for try := 0; try < partners && fill[over] > 1 && roomy.Len() > 0; try++ {
			other := heap.Pop(roomy).(job).index
			out, in := bestTrade(held[over], held[other], fill[over]-1, 1-fill[other])
			if out == nil {
				spent = append(spent, job{fill: fill[other], index: other})
				continue
			}
			fill[over], fill[other] = fill[over]-out.fill+in.fill, fill[other]+out.fill-in.fill
			if unitOf[out.index] = other; in.index >= 0 {
				unitOf[in.index] = int32(over)
			}
			*out, *in = *in, *out
			heap.Push(roomy, job{fill: fill[other], index: other})
		}
		if fill[over] < 1 {
			spent = append(spent, job{fill: fill[over], index: int32(over)})
		}
		for _, unit := range spent {
			heap.Push(roomy, unit)
		}
	}
	return unitOf
}

// bestTrade picks the pair whose exchange removes most of the excess within the room.
func bestTrade(give, take []job, excess, room float64) (out, in *job) {
	most, shift := 0.0, 0.0
	for a := range give {
		for b := range take {
			moved, load := give[a].fill-take[b].fill, math.Abs(give[a].load-take[b].load)
			if relief := min(moved, excess); moved < room && (relief > most || relief == most && load < shift) {
				out, in, most, shift = &give[a], &take[b], relief, load
			}
		}
	}
	return out, in
}

func describe(objects []Object, d Device, units int, unitOf []int32) Layout {
	layout, sums := Layout{Unit: unitOf}, make([]demand, units)
	for i, o := range objects {
		one := o.demand()
		sums[unitOf[i]].add(&one)
	}
	present, rate := 0.0, 0.0
	for _, sum := range sums {
		q := sum.queue(d.Model)
		present, rate = present+q.present(1), rate+sum.rate
		layout.MaxUtilization, layout.MaxFill = max(layout.MaxUtilization, q.load), max(layout.MaxFill, sum.size/d.Capacity)
	}
	if rate > 0 {
		layout.MeanResponse = present / rate
	}
	return layout
}
