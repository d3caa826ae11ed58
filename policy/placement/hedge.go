package placement

import (
	"math"
	"slices"
)

// DefaultHedge is the State.Hedge with which the daemon and the simulator plan.
const DefaultHedge = 0.002

const (
	hedgeRounds = 100
	// hedgeDrift is how far a vat's intake may end from the optimum's, as a part of it.
	hedgeDrift = 0.02
)

// hedger spreads classes further than an exact optimum can.
//
// Once load counts, every vat has a price for reads, and however slight their
// differences they send each class whole to one vat. That vat then bears the
// class's whole forecast error. So each vat keeps its planned intake, and its
// load may rise to a ceiling a little above γ; within that, shares are made as
// even as they can be. The evenest have the form
//
//	share(class, vat) ∝ weight(vat) · exp(−tilt(vat) · read rate(class))
//
// where weight meets the intake and tilt, never negative, meets the ceiling.
type hedger struct {
	m       *model
	classes []int32 // those that are spread
	vats    []hedgeVat
}

type hedgeVat struct {
	intake, load, ceiling float64 // of the spread classes' new bytes
	written               float64 // all that the optimum gives it
	weight, tilt          float64
	// Sums over what the vat gets as things stand, of bytes × read rate to the power 0, 1 and 2.
	moments [3]float64
}

// hedge changes routes, which holds each class's bytes for the vats that it
// accepts, so that no vat's load passes peak times its limit.
func (m *model) hedge(routes [][]float64, lost []float64, planned []outcome, peak float64) {
	h := hedger{m: m, vats: make([]hedgeVat, len(m.vats))}
	for i := range m.classes {
		if c := &m.classes[i]; c.Incoming > 0 && lost[i] == 0 && c.bounds == nil && len(c.accepts) > 1 {
			h.classes = append(h.classes, int32(i))
		}
	}
	h.sum(routes)
	for i := range h.vats {
		v := &h.vats[i]
		v.intake, v.load, v.weight, v.ceiling = v.moments[0], v.moments[1], v.moments[0], math.Inf(1)
		v.written = planned[i].written
		if limit := m.vats[i].ReadLimit; limit > 0 {
			v.ceiling = v.load + max(peak*limit-planned[i].load, 0)
		}
	}
	even := make([][]float64, len(routes))
	for _, i := range h.classes {
		even[i] = make([]float64, len(routes[i]))
	}
	for round := 0; ; round++ {
		h.deal(even)
		h.sum(even)
		if round == hedgeRounds {
			break
		}
		for i := range h.vats {
			h.vats[i].adjust()
		}
	}
	part := h.safePart()
	for _, i := range h.classes {
		for k := range routes[i] {
			routes[i][k] += part * (even[i][k] - routes[i][k])
		}
	}
}

// targetRate is the mean read rate that a vat's new bytes should stay under: halfway
// to the ceiling, so that a fit that is not quite finished stays below it.
func (v *hedgeVat) targetRate() float64 { return (v.load + v.ceiling) / 2 / v.intake }

func (h *hedger) deal(routes [][]float64) {
	for _, i := range h.classes {
		c, route, total := &h.m.classes[i], routes[i], 0.0
		for k, to := range c.accepts {
			v := &h.vats[to]
			if route[k] = v.weight; v.tilt > 0 {
				route[k] *= math.Exp(min(max(v.tilt*(v.targetRate()-c.newRate), -100), 100))
			}
		}
		for k, least := 0, 1e-3*slices.Max(route); k < len(route); k++ {
			if route[k] < least && h.vats[c.accepts[k]].intake > c.Incoming { // not worth a line of the plan
				route[k] = 0
			}
			total += route[k]
		}
		for k := range route {
			route[k] *= c.Incoming / total
		}
	}
}

func (h *hedger) sum(routes [][]float64) {
	for i := range h.vats {
		h.vats[i].moments = [3]float64{}
	}
	for _, i := range h.classes {
		c := &h.m.classes[i]
		for k, bytes := range routes[i] {
			m := &h.vats[c.accepts[k]].moments
			m[0], m[1], m[2] = m[0]+bytes, m[1]+bytes*c.newRate, m[2]+bytes*c.newRate*c.newRate
		}
	}
}

// adjust scales the weight to the intake, and takes a damped Newton step on the tilt.
func (v *hedgeVat) adjust() {
	if v.moments[0] == 0 {
		return
	}
	v.weight = min(max(v.weight*v.intake/v.moments[0], 1e-100), 1e100)
	mean := v.moments[1] / v.moments[0]
	if variance := v.moments[2]/v.moments[0] - mean*mean; variance > 1e-9*mean*mean && !math.IsInf(v.ceiling, 1) {
		deviation := math.Sqrt(variance)
		v.tilt = max(v.tilt+min(max((mean-v.targetRate())/deviation, -0.5), 0.5)/deviation, 0)
	}
}

// safePart is how much of the way from the optimum to the fit keeps every vat
// within its bounds. It is 1 unless the fit has not settled.
func (h *hedger) safePart() float64 {
	part := 1.0
	for i, v := range h.vats {
		drift := hedgeDrift * v.intake
		if h.m.vats[i].WriteLimit > 0 && v.moments[0] > v.intake {
			drift = min(drift, max(h.m.vats[i].WriteLimit*(1+1e-9)-v.written, 0))
		}
		if off := math.Abs(v.moments[0] - v.intake); off > drift {
			part = min(part, drift/off)
		}
		if v.moments[1] > v.ceiling {
			part = min(part, (v.ceiling-v.load)/(v.moments[1]-v.load))
		}
	}
	return part
}
