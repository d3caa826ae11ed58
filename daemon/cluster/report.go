package cluster

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/vatd-project/vatd/policy/placement"
)

// Report is what one node tells of itself in an epoch. Sizes are in bytes,
// loads and limits in bytes per second.
type Report struct {
	Node    string
	Vats    []VatReport // the open vats only
	Classes []ClassReport
	// Horizon is the seconds that the classes' Incoming covers; 0 is a whole epoch.
	Horizon float64
}

// Turnover is the part of the room that may be written under one plan. When that
// much has arrived the epoch ends early, as the waterlines have moved on.
const Turnover = 0.1

// Horizon is how many seconds a plan is expected to be in force, when rate bytes
// a second go into vats that hold capacity.
func Horizon(rate float64, capacity int64, epoch time.Duration) float64 {
	if rate == 0 || capacity == 0 {
		return epoch.Seconds()
	}
	// Early epochs come at most once a second. Past half of the room, the LP would
	// weigh new data only against itself.
	toFill := float64(capacity) / rate
	return min(epoch.Seconds(), max(Turnover*toFill, replanPause.Seconds()), toFill/2)
}

// commonHorizon is the one that a single node with all the vats and writers would have.
func commonHorizon(reports []Report, epoch time.Duration) float64 {
	if len(reports) == 1 {
		return reports[0].seconds(epoch)
	}
	rate, capacity := 0.0, int64(0)
	for _, r := range reports {
		for _, c := range r.Classes {
			rate += c.Incoming / r.seconds(epoch)
		}
		for _, v := range r.Vats {
			capacity += v.Capacity
		}
	}
	return Horizon(rate, capacity, epoch)
}

func (r Report) seconds(epoch time.Duration) float64 { return cmp.Or(r.Horizon, epoch.Seconds()) }

// VatReport describes one open vat.
type VatReport struct {
	Name        string
	Capacity    int64   // what data may fill: without headroom
	Undeletable int64   // part of Capacity, and not in Stored
	ReadLimit   float64 // 0 is none
	WriteLimit  float64 // 0 is none
	// ReadLoad is what its disk is expected to serve without the new data that the
	// plan places, load of no class included. 0 leaves it to the classes' rates.
	ReadLoad float64
	Stored   []Stored
}

// Stored is one row of a vat's value histogram: deletable bytes of one class at one value.
type Stored struct {
	Class string
	Value float64
	Bytes int64
}

// ClassReport is one node's part of a class.
type ClassReport struct {
	Name  string
	Value float64 // of a new byte
	// Incoming is the bytes expected to arrive through this node within the
	// Horizon. Each byte must be counted by one node only.
	Incoming float64
	// ReadLoad is the load on the class's StoredBytes on this node. Summed over
	// the nodes, their ratio is the class's read rate.
	ReadLoad    float64
	StoredBytes int64
	// ByAge is nil if young and old data are taken to be read alike.
	ByAge *ReadsByAge
	// FallbackReadRate, in bytes read per second per stored byte, stands in for
	// that ratio while no node stores any of the class.
	FallbackReadRate float64
	// Vats names this node's vats that accept the class.
	Vats []string
}

// ReadsByAge has the read rates of the data that a plan adds and of the data that it
// displaces, in bytes read per second per byte.
type ReadsByAge struct{ New, Old float64 }

// classTotal adds up the nodes' parts of a class.
type classTotal struct {
	class                      placement.Class
	readLoad, stored, fallback float64
	newLoad                    float64 // on class.Incoming
	byAge                      bool    // some node has told of it
}

// add takes in one node's part, of which incoming bytes arrive within the common horizon.
func (t *classTotal) add(c ClassReport, incoming float64) {
	t.class.Incoming += incoming
	t.stored += float64(c.StoredBytes)
	if c.ByAge != nil {
		t.readLoad += c.ByAge.Old * float64(c.StoredBytes)
		t.newLoad += c.ByAge.New * incoming
		t.byAge = true
		return
	}
	t.readLoad += c.ReadLoad
	t.newLoad += c.ReadLoad / max(float64(c.StoredBytes), 1) * incoming
}

// setRates turns the sums into the class's read rates.
func (t *classTotal) setRates() {
	t.class.ReadRate = t.fallback
	if t.stored > 0 {
		t.class.ReadRate = t.readLoad / t.stored
	}
	if t.byAge && t.class.Incoming > 0 {
		t.class.NewReadRate = new(t.newLoad / t.class.Incoming)
	}
}

// merge turns reports into the solver's input. Where they disagree the earlier
// one wins: it sets a class's value, and keeps a vat name that a later one reuses.
// Each node alone says which of its vats accept a class, so no plan sends data
// where the owner's configuration forbids it.
func merge(reports []Report, s Settings, last *Plan) placement.State {
	state := placement.State{Alpha: s.Alpha, Movement: s.Movement, Hedge: placement.DefaultHedge}
	owner := map[string]int{} // by vat, the index of its report
	totals := map[string]*classTotal{}
	rows, horizon := 0, commonHorizon(reports, s.Epoch)
	for i, r := range reports {
		for _, v := range r.Vats {
			if _, taken := owner[v.Name]; !taken {
				owner[v.Name] = i
				rows += len(v.Stored)
			}
		}
		for _, c := range r.Classes {
			t := totals[c.Name]
			if t == nil {
				t = &classTotal{class: placement.Class{Name: c.Name, Value: c.Value, Vats: []string{}}, fallback: c.FallbackReadRate}
				totals[c.Name] = t
			}
			t.add(c, c.Incoming*(horizon/r.seconds(s.Epoch)))
			for _, vat := range c.Vats {
				if at, open := owner[vat]; open && at == i {
					t.class.Vats = append(t.class.Vats, vat)
				}
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(totals)) {
		t := totals[name]
		t.setRates()
		state.Classes = append(state.Classes, t.class)
	}
	state.Stored = make([]placement.Stored, 0, rows)
	for i, r := range reports {
		for _, v := range r.Vats {
			if owner[v.Name] != i {
				continue
			}
			vat := placement.Vat{
				Name: v.Name, Capacity: float64(v.Capacity), Undeletable: float64(v.Undeletable),
				ReadLimit: v.ReadLimit, WriteLimit: v.WriteLimit * horizon, FixedLoad: v.ReadLoad,
			}
			for _, row := range v.Stored {
				if totals[row.Class] == nil { // what is of no class is never deleted
					vat.Undeletable += float64(row.Bytes)
					continue
				}
				vat.FixedLoad = max(vat.FixedLoad-totals[row.Class].class.ReadRate*float64(row.Bytes), 0)
				state.Stored = append(state.Stored, placement.Stored{Vat: v.Name, Class: row.Class, Value: row.Value, Bytes: float64(row.Bytes)})
			}
			state.Vats = append(state.Vats, vat)
		}
	}
	if s.MaxShareChange != nil && last != nil {
		state.MaxShareChange = s.MaxShareChange
		state.Previous = survivingShares(last.Placement.Shares, state.Classes)
	}
	return state
}

// survivingShares keeps the shares of the vats that still accept each class,
// scaled to sum to 1, so that a bound on change never ties data to a lost vat.
func survivingShares(shares map[string]map[string]float64, classes []placement.Class) map[string]map[string]float64 {
	kept := map[string]map[string]float64{}
	for _, c := range classes {
		sum := 0.0
		for _, vat := range c.Vats {
			sum += shares[c.Name][vat]
		}
		if sum <= 0 {
			continue
		}
		kept[c.Name] = map[string]float64{}
		for _, vat := range c.Vats {
			if share := shares[c.Name][vat]; share > 0 {
				kept[c.Name][vat] = share / sum
			}
		}
	}
	return kept
}

// solve makes the plan that follows last, and returns what it was solved from.
func solve(ctx context.Context, reports []Report, s Settings, last *Plan) (*Plan, placement.State, error) {
	state := merge(reports, s, last)
	start := time.Now()
	solved, err := placement.Solve(ctx, state)
	if err != nil {
		return nil, state, fmt.Errorf("solve the placement: %w", err)
	}
	now := time.Now()
	plan := &Plan{Epoch: epochAfter(last), Time: now.UTC(), Leader: s.Node, Period: s.Epoch, SolveTime: now.Sub(start), Placement: solved}
	for _, r := range reports {
		plan.Nodes = append(plan.Nodes, r.Node)
	}
	return plan, state, nil
}
