// Package migration decides which data to move between vats, how fast and
// when, by SMARTMIG (Yin, Uttamchandani and Katz, MSST 2006). It is handed
// forecasts and returns a decision with its reasons. It touches no disk,
// network, clock or log. Times are seconds from now, and sizes are bytes.
package migration

import (
	"errors"
	"fmt"
	"math"

	"github.com/vatd-project/vatd/policy/device"
)

// State is what a decision is made from. The window is len(Demand) steps long.
type State struct {
	Step      float64 // seconds
	Vats      []Vat
	Workloads []Workload
	MaxSpeed  float64 // of a move, bytes per second; 0 for half of what the slowest device can copy
	// MinSaving is the share of the utility loss that a plan must save, after
	// scaling by its risk; 0 for a tenth.
	MinSaving float64
}

// A Vat is one device, and the room on it.
type Vat struct {
	Name      string
	Device    device.Model
	Busy      []float64 // utilisation by everything but the workloads, per step; nil for none
	Free      float64
	Deletable []Tranche // what it could delete to make more room
}

// A Tranche is stored bytes of about one value.
type Tranche struct{ Value, Bytes float64 }

// A Workload is a class's data on a vat, and the reads of it.
type Workload struct {
	Class, Vat  string
	Demand      []float64 // requests per second, per step
	Sigma       float64   // the standard error of a one-day forecast, as a share of the demand
	RequestSize float64
	Priority    float64  // its utility while its SLO is met
	Latency     float64  // the SLO's mean response time; 0 for a second, which only saturation breaks
	Throughput  float64  // the SLO's requests per second; 0 for its peak demand
	Targets     []string // the vats that may take its data
	Cohorts     []Cohort
	// Obstacle, if set, is why its cohorts are pinned or short-lived or it has no targets. It
	// follows the class's name in a reason, as in "class video has only just moved".
	Obstacle string
}

// A Cohort is a part of a workload's data that moves as a whole or not at all.
type Cohort struct {
	Bytes    float64
	Share    float64 // of the workload's requests; if no cohort has one, they go by bytes
	Value    float64 // of its cheapest byte
	Lifetime float64 // until it is deleted or no longer read; 0 for not in the window
	Pinned   bool    // it may not move, as when it has just arrived
}

// A Decision is the answer for one State. A loss is utility, summed over the window's steps.
type Decision struct {
	MaxUtility float64
	Loss       float64 // if nothing moves
	Candidates []Candidate
	Chosen     int // an index into Candidates, or -1
	Reason     string
}

// A Candidate is one plan, a row of the paper's Table 2.
type Candidate struct {
	Moves         []Move // to be made in this order
	Bytes         float64
	Start, Finish float64
	Payback       float64   // when the loss so far is first below that of doing nothing
	Speeds        []float64 // bytes per second in each step of the window
	Loss          float64
	Risk          float64
	ScaledLoss    float64
	Rates         []Rate // for the chosen candidate only
}

// A Move takes cohorts of a workload to another vat.
type Move struct {
	Class, From, To string
	Workload        int   // an index into State.Workloads
	Cohorts         []int // indexes into its Cohorts
	Bytes           float64
}

// A Rate suggests that a workload slow down while data moves, for the sake of more important ones.
type Rate struct {
	Class, Vat        string
	Demand, Suggested float64 // requests per second, in the move's worst step
}

func amounts(values ...float64) bool {
	for _, v := range values {
		if !(v >= 0) || math.IsInf(v, 0) {
			return false
		}
	}
	return true
}

// check returns each vat's index by name.
func (s State) check() (map[string]int, error) {
	if !amounts(s.Step, s.MaxSpeed, s.MinSaving, 1-s.MinSaving) || s.Step == 0 {
		return nil, errors.New("the step must be positive, the speed not negative, and the least saving from 0 to 1")
	}
	steps, index := s.steps(), make(map[string]int, len(s.Vats))
	for i, v := range s.Vats {
		if _, twice := index[v.Name]; twice {
			return nil, fmt.Errorf("vat %q is listed twice", v.Name)
		}
		index[v.Name] = i
		ok := amounts(v.Device.Seek, v.Device.Bandwidth, v.Free) && v.Device.Bandwidth > 0 && amounts(v.Busy...)
		for _, t := range v.Deletable {
			ok = ok && amounts(t.Value, t.Bytes)
		}
		if !ok || v.Busy != nil && steps > 0 && len(v.Busy) != steps {
			return nil, fmt.Errorf("vat %q needs a bandwidth, no negative figure, and a utilisation for every step or none", v.Name)
		}
	}
	for _, w := range s.Workloads {
		ok := amounts(w.Demand...) && amounts(w.Sigma, w.RequestSize, w.Priority, w.Latency, w.Throughput)
		for _, c := range w.Cohorts {
			ok = ok && amounts(c.Bytes, c.Share, c.Value, c.Lifetime)
		}
		if !ok || len(w.Demand) != steps || steps == 0 {
			return nil, fmt.Errorf("class %q on vat %q needs a demand for every step, and no negative figure", w.Class, w.Vat)
		}
		if _, known := index[w.Vat]; !known {
			return nil, fmt.Errorf("class %q is on the unknown vat %q", w.Class, w.Vat)
		}
		for _, name := range w.Targets {
			if _, known := index[name]; !known {
				return nil, fmt.Errorf("class %q may go to the unknown vat %q", w.Class, name)
			}
		}
	}
	return index, nil
}

func (s State) steps() int {
	if len(s.Workloads) == 0 {
		return 0
	}
	return len(s.Workloads[0].Demand)
}
