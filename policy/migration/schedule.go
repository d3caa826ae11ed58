package migration

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// Speed is the paper's (1 − utilisation) · p · MAX_SPEED, where p falls by a
// quarter with each quarter of utilisation. It never reaches zero, or a
// saturated vat could not be relieved.
func Speed(utilisation, maxSpeed float64) float64 {
	utilisation = min(max(utilisation, 0), 0.9)
	return (1 - utilisation) * (1 - math.Floor(4*utilisation)/4) * maxSpeed
}

// A schedule is the planning phase's answer (§4.3) for one set of hops.
type schedule struct {
	Candidate
	hops        []hop
	involved    []int   // the vats at either end
	during      layout  // with the moves' own load
	utilisation float64 // at the start
	safe        bool    // every SLO is met afterwards, with the safety margin too
}

// schedule finds the speeds and the best start, given the layout and losses
// before any move. It reports false if the moves cannot end in the window.
func (before layout) schedule(hops []hop, losses []float64) (schedule, bool) {
	s := schedule{hops: hops}
	traffic := make([]float64, len(before.Vats))
	for _, h := range hops {
		u := &before.units[h.unit]
		s.Bytes += u.Bytes
		traffic[u.home] += u.Bytes
		traffic[h.to] += u.Bytes
	}
	maxSpeed := math.Inf(1)
	for v, bytes := range traffic {
		if bytes > 0 {
			s.involved, maxSpeed = append(s.involved, v), min(maxSpeed, bulkRequest/before.Vats[v].Device.ServiceTime(bulkRequest)/2)
		}
	}
	if before.MaxSpeed > 0 {
		maxSpeed = min(before.MaxSpeed, 2*maxSpeed)
	}

	utilisation := make([]float64, len(losses))
	s.Speeds = make([]float64, len(losses))
	for t := range losses {
		for _, v := range s.involved {
			utilisation[t] += min(before.queues[v][t].busy, 1) / float64(len(s.involved))
		}
		s.Speeds[t] = Speed(utilisation[t], maxSpeed)
	}
	s.during = layout{before.model, before.place, slices.Clone(before.queues)}
	for _, v := range s.involved {
		s.during.queues[v] = make([]queue, len(losses))
		service := before.Vats[v].Device.ServiceTime(bulkRequest)
		for t, q := range before.queues[v] {
			s.during.queues[v][t] = q.with(s.Speeds[t]*traffic[v]/s.Bytes/bulkRequest, service)
		}
	}

	idle, ongoing, after := accumulate(losses), accumulate(s.during.losses()), accumulate(before.layout(hops).losses())
	moved, end := accumulate(s.Speeds), float64(len(losses))
	start, finish := -1.0, 0.0
	lossUntil := func(start, finish, until float64) float64 { // equation 6
		return idle.at(start) + ongoing.at(finish) - ongoing.at(start) + after.at(until) - after.at(finish)
	}
	for t := range losses {
		done, ok := moved.reaches(moved[t] + s.Bytes/before.Step) // equation 7
		if !ok {
			break
		}
		if loss := lossUntil(float64(t), done, end); start < 0 || loss < s.Loss-epsilon*idle.at(end) {
			start, finish, s.Loss = float64(t), done, max(loss, 0)
		}
	}
	if start < 0 {
		return s, false
	}
	payback := finish
	for payback < end && lossUntil(start, finish, payback) >= idle.at(payback)*(1-epsilon) {
		payback = math.Floor(payback) + 1
	}
	s.Start, s.Finish, s.Payback, s.utilisation = start*before.Step, finish*before.Step, payback*before.Step, utilisation[int(start)]
	return s, true
}

// A running total has the sum of the first i steps at i.
type running []float64

func accumulate(perStep []float64) running {
	r := make(running, len(perStep)+1)
	floats.CumSum(r[1:], perStep)
	return r
}

// at is the total at a time in steps.
func (r running) at(time float64) float64 {
	step := min(int(time), len(r)-2)
	return r[step] + (time-float64(step))*(r[step+1]-r[step])
}

// reaches is the inverse of at.
func (r running) reaches(total float64) (time float64, ok bool) {
	next, exact := slices.BinarySearch(r, total)
	if exact || next == len(r) {
		return float64(next), exact
	}
	return float64(next) - (r[next]-total)/(r[next]-r[next-1]), true
}
