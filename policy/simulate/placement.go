// Package simulate reruns the experiments behind vatd's methods, driving the
// same policy code as the daemon. Each experiment follows from its seed alone,
// and touches no disk, network, clock or log.
package simulate

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/policy/placement"
)

// PlacementConfig sets up the experiment of Hildrum et al. (IPDPS 2007), §3.
type PlacementConfig struct {
	Vats    int `json:"vats"`
	Classes int `json:"classes"`
	// Epochs is the length of a run. Its last quarter is measured.
	Epochs int `json:"epochs"`
	// The i-th class's arrivals and its number of acceptable vats are
	// proportional to 1/i^(1−θ): 1 is uniform, 0 is Zipf's law.
	ThetaArrive float64 `json:"theta_arrive"`
	ThetaAccept float64 `json:"theta_accept"`
	// Policies are from those of PlacementDefaults. Those that solve the LP run once for each of Alphas.
	Policies []string  `json:"policies"`
	Alphas   []float64 `json:"alphas"`
	// MoveLimit is the part of all capacity that limited movement may move in an epoch.
	MoveLimit float64 `json:"move_limit"`
	// MaxShareChange bounds how far the LP's shares move in an epoch; 1 is no bound.
	MaxShareChange float64 `json:"max_share_change"`
	// Hedge is placement.State's, for the policies that estimate arrivals.
	Hedge float64 `json:"hedge"`
	// Results are means over Seeds seeds, from Seed up.
	Seed  uint64 `json:"seed"`
	Seeds int    `json:"seeds"`
}

// PlacementDefaults is the paper's set-up, with every policy.
func PlacementDefaults() PlacementConfig {
	return PlacementConfig{
		Vats: 20, Classes: 200, Epochs: 400, ThetaArrive: 0.5, ThetaAccept: 0.5,
		Policies: placementPolicyNames(), Alphas: []float64{0.9}, MoveLimit: 0.001, MaxShareChange: 1,
		Hedge: placement.DefaultHedge, Seed: 1, Seeds: 1,
	}
}

// PlacementResult is how one policy did.
type PlacementResult struct {
	Policy string `json:"policy"`
	// Alpha is nil for a policy that does not solve the LP.
	Alpha *float64 `json:"alpha,omitempty"`
	// WaterlineSpread is the highest waterline less the lowest.
	WaterlineSpread float64 `json:"waterline_spread"`
	// RelativeLoad is the busiest vat's read load, as a share of its limit.
	RelativeLoad float64 `json:"relative_load"`
	// ValueHeld is the value stored, as a share of what one pooled vat holds.
	ValueHeld float64 `json:"value_held"`
	// Moved is the bytes moved, as a share of those that arrived.
	Moved float64 `json:"moved"`
	// The first two figures again, for every epoch of the run.
	SpreadByEpoch []float64 `json:"waterline_spread_by_epoch"`
	LoadByEpoch   []float64 `json:"relative_load_by_epoch"`
	// LastState is the optimiser's input in the last epoch of the first seed.
	LastState placement.State `json:"-"`
}

// Check says which setting, if any, is out of range.
func (c PlacementConfig) Check() error {
	type limit struct {
		name               string
		value, least, most float64
	}
	limits := []limit{
		{"vats", float64(c.Vats), 1, 1000}, {"classes", float64(c.Classes), 1, 10_000},
		{"epochs", float64(c.Epochs), 1, 5000}, {"seeds", float64(c.Seeds), 1, 100},
		{"theta-arrive", c.ThetaArrive, 0, 1}, {"theta-accept", c.ThetaAccept, 0, 1}, {"move-limit", c.MoveLimit, 0, 1},
		{"max-share-change", c.MaxShareChange, 0, 1}, {"hedge", c.Hedge, 0, 1},
		{"the number of policies", float64(len(c.Policies)), 1, float64(len(placementPolicies))},
		{"the number of alphas", float64(len(c.Alphas)), 1, 25},
	}
	for _, alpha := range c.Alphas {
		limits = append(limits, limit{"alpha", alpha, 0, 1})
	}
	for _, l := range limits {
		if !(l.value >= l.least && l.value <= l.most) {
			return fmt.Errorf("%s is %g; use %g to %g", l.name, l.value, l.least, l.most)
		}
	}
	pairs := 0
	for i := range c.Classes {
		pairs += c.accepted(i)
	}
	if most := 200_000; pairs > most {
		return fmt.Errorf("the classes accept %d vats between them, more than the limit of %d; lower vats, classes or theta-accept", pairs, most)
	}
	for _, name := range c.Policies {
		if !slices.Contains(placementPolicyNames(), name) {
			return fmt.Errorf("there is no policy %q; choose from %s", name, strings.Join(placementPolicyNames(), ", "))
		}
	}
	return nil
}

// Placement runs the experiment. Every policy sees the same arrivals. progress,
// if not nil, is told the part done, by one goroutine at a time.
func Placement(ctx context.Context, c PlacementConfig, progress func(done float64)) ([]PlacementResult, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	runs := c.variants()
	var mu sync.Mutex
	done := 0
	tick := func() {
		mu.Lock()
		defer mu.Unlock()
		if done++; progress != nil {
			progress(float64(done) / float64(len(runs)*c.Seeds*c.Epochs))
		}
	}
	traces := make([][]placementTrace, len(runs))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, policy := range runs {
		traces[i] = make([]placementTrace, c.Seeds)
		for k := range c.Seeds {
			group.Go(func() (err error) {
				traces[i][k], err = runPlacement(ctx, c, policy, c.Seed+uint64(k), tick)
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	var results []PlacementResult
	for i, policy := range runs[:len(runs)-1] {
		results = append(results, summarisePlacement(policy, traces[i], traces[len(runs)-1]))
	}
	return results, nil
}

// variants lists the runs of one seed. The last is the pooled vat, as the yardstick.
func (c PlacementConfig) variants() []placementPolicy {
	var runs []placementPolicy
	for _, name := range c.Policies {
		policy := placementPolicies[slices.Index(placementPolicyNames(), name)]
		if policy.rule != nil {
			policy.alpha = c.Alphas[0]
			runs = append(runs, policy)
			continue
		}
		for _, policy.alpha = range c.Alphas {
			runs = append(runs, policy)
		}
	}
	return append(runs, placementPooled)
}

func summarisePlacement(policy placementPolicy, traces, pooled []placementTrace) PlacementResult {
	epochs, weight := len(traces[0].spread), 1/float64(len(traces))
	measured := func(series []float64) float64 { return stat.Mean(series[epochs*3/4:], nil) }
	r := PlacementResult{
		Policy: policy.name, LastState: traces[0].last,
		SpreadByEpoch: make([]float64, epochs), LoadByEpoch: make([]float64, epochs),
	}
	if policy.rule == nil {
		r.Alpha = &policy.alpha
	}
	for k, t := range traces {
		floats.AddScaled(r.SpreadByEpoch, weight, t.spread)
		floats.AddScaled(r.LoadByEpoch, weight, t.load)
		r.Moved += weight * measured(t.moved)
		if ceiling := measured(pooled[k].held); ceiling > 0 {
			r.ValueHeld += weight * measured(t.held) / ceiling
		}
	}
	r.WaterlineSpread, r.RelativeLoad = measured(r.SpreadByEpoch), measured(r.LoadByEpoch)
	return r
}
