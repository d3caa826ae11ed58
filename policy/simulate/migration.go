package simulate

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/migration"
)

// MigrationConfig sets up the experiment of Yin et al. (MSST 2006), §5.2.
type MigrationConfig struct {
	Seed      uint64 `json:"seed"`
	Scenarios int    `json:"scenarios"` // they take turns at 10, 20, … 100 workloads
	Days      int    `json:"days"`      // the planning window
}

// MigrationDefaults is the paper's set-up.
func MigrationDefaults() MigrationConfig { return MigrationConfig{Seed: 1, Scenarios: 100, Days: 14} }

// Check reports a setting that is out of range.
func (c MigrationConfig) Check() error {
	if c.Scenarios < 1 || c.Scenarios > 10_000 || c.Days < 1 || c.Days > 60 {
		return errors.New("use 1 to 10000 scenarios, and 1 to 60 days")
	}
	return nil
}

// MigrationRun is one scenario. Losses are shares of its greatest utility.
type MigrationRun struct {
	Workloads     int     `json:"workloads"`
	LossWithout   float64 `json:"loss_without"`
	LossWith      float64 `json:"loss_with"`
	PredictedLoss float64 `json:"predicted_loss"`
	Moves         int     `json:"moves"`
	MovedBytes    float64 `json:"moved_bytes"`
}

// Saving is the share of the loss that migration removed. LossWithout must not be zero.
func (r MigrationRun) Saving() float64 { return 1 - r.LossWith/r.LossWithout }

// MigrationScore sums up the scenarios in a world that differs from the
// planner's model, or from its forecast, by normal errors of the given
// relative size.
type MigrationScore struct {
	ModelError    float64 `json:"model_error"`
	ForecastError float64 `json:"forecast_error"`
	WithLoss      int     `json:"with_loss"`      // scenarios that lose utility if nothing moves
	MostlySaved   int     `json:"mostly_saved"`   // those of them that lose at least 80% less with the plan
	Worse         int     `json:"worse"`          // scenarios that lose more with the plan
	Saving        float64 `json:"saving"`         // the share of all loss that the plans remove
	LossWith      float64 `json:"loss_with"`      // the mean loss with the plans
	PredictedLoss float64 `json:"predicted_loss"` // and what the planner expected it to be
}

// MigrationResult is the experiment's outcome. Runs and Scores[0] are without errors.
type MigrationResult struct {
	Runs   []MigrationRun   `json:"scenarios"`
	Scores []MigrationScore `json:"sensitivity"`
}

// Migration plans each generated scenario once, and carries the plan out at each level of error.
func Migration(c MigrationConfig, progress func(done float64) error) (MigrationResult, error) {
	if err := c.Check(); err != nil {
		return MigrationResult{}, err
	}
	result := MigrationResult{Scores: []MigrationScore{
		{}, {ModelError: 0.1}, {ModelError: 0.2}, {ModelError: 0.3}, {ModelError: 0.5},
		{ForecastError: 0.1}, {ForecastError: 0.3},
	}}
	without, n := make([]float64, len(result.Scores)), float64(c.Scenarios)
	for i := range c.Scenarios {
		state := migrationScenario(rand.New(rand.NewPCG(c.Seed, uint64(2*i))), 10*(1+i%10), 4, c.Days)
		decision, err := migration.Plan(state)
		if err != nil {
			return MigrationResult{}, err
		}
		plan := migration.Candidate{Loss: decision.Loss}
		if decision.Chosen >= 0 {
			plan = decision.Candidates[decision.Chosen]
		}
		for k := range result.Scores {
			score := &result.Scores[k]
			world := newMigrationWorld(rand.New(rand.NewPCG(c.Seed, uint64(2*i+1))), state, score.ModelError, score.ForecastError)
			most := decision.MaxUtility
			run := MigrationRun{len(state.Workloads), world.loss(migration.Candidate{}) / most, world.loss(plan) / most,
				plan.Loss / most, len(plan.Moves), plan.Bytes}
			if k == 0 {
				result.Runs = append(result.Runs, run)
			}
			score.count(run, n)
			without[k] += run.LossWithout / n
		}
		if err := progress(float64(i+1) / n); err != nil {
			return MigrationResult{}, err
		}
	}
	for k, loss := range without {
		if loss > 0 {
			result.Scores[k].Saving = 1 - result.Scores[k].LossWith/loss
		}
	}
	return result, nil
}

func (s *MigrationScore) count(run MigrationRun, runs float64) {
	if run.LossWithout > 0 {
		if s.WithLoss++; run.Saving() >= 0.8 {
			s.MostlySaved++
		}
	}
	if run.LossWith > run.LossWithout+1e-9 {
		s.Worse++
	}
	s.LossWith += run.LossWith / runs
	s.PredictedLoss += run.PredictedLoss / runs
}

var migrationDisk = device.Model{Seek: 0.005, Bandwidth: 150e6}

// migrationScenario follows §5.2 of Yin et al. The paper gives no rates, sizes
// or SLOs. Ours are scaled so that, as there, most scenarios lose utility and
// none needs more hardware.
func migrationScenario(r *rand.Rand, workloads, vats, days int) migration.State {
	uniform := func(low, high float64) float64 { return low + (high-low)*r.Float64() }
	mixture := func(small, large float64) float64 {
		if r.Float64() < 0.15 {
			small = large
		}
		return small * max(1+0.3*r.NormFloat64(), 0.1)
	}
	s := migration.State{Step: 3600}
	var names []string
	for v := range vats {
		names = append(names, fmt.Sprint(v))
		s.Vats = append(s.Vats, migration.Vat{Name: names[v], Device: migrationDisk, Free: 2e12})
	}
	load := 0.0
	for i := range workloads {
		var home int // 60% of the workloads are on one vat in four
		if crowded := max(vats/4, 1); i < workloads*6/10 {
			home = i % crowded
		} else {
			home = crowded + r.IntN(vats-crowded)
		}
		w := migration.Workload{Class: fmt.Sprint(i), Vat: names[home], Sigma: 0.1, Targets: names,
			RequestSize: float64(int(4096) << r.IntN(7)), Priority: float64(1 + r.IntN(10)), Latency: uniform(0.02, 0.1),
			Throughput: mixture(1, 5), Cohorts: []migration.Cohort{{Bytes: mixture(10e9, 120e9), Value: 50}}}
		trend := 0.0 // per day, of the first day's load
		switch kind := r.Float64(); {
		case kind < 0.3:
			trend = uniform(0, 0.2)
		case kind < 0.6:
			trend = -uniform(0, 0.1)
		}
		swing, peak := uniform(0.2, 0.6), 16+3*r.NormFloat64()
		for hour := range 24 * days {
			t := float64(hour)
			w.Demand = append(w.Demand, max(1+trend*t/24, 0)*(1+swing*math.Cos(2*math.Pi*(t-peak)/24)))
		}
		load += w.Throughput * migrationDisk.ServiceTime(w.RequestSize)
		s.Workloads = append(s.Workloads, w)
	}
	scale := uniform(0.17, 0.4) * float64(vats) / load // sets the first day's mean utilisation
	for i := range s.Workloads {
		w := &s.Workloads[i]
		w.Throughput *= scale
		for t := range w.Demand {
			w.Demand[t] *= w.Throughput
		}
	}
	return s
}

// A migrationWorld is what really happens in a scenario. It carries out a plan
// move by move, and shares no arithmetic with the planner.
type migrationWorld struct {
	migration.State
	latencyError [][]float64 // the factor on the modelled latency, per workload and vat
	demandError  []float64   // the factor on the forecast, per workload
}

func newMigrationWorld(r *rand.Rand, s migration.State, modelError, forecastError float64) migrationWorld {
	w := migrationWorld{State: s}
	for range s.Workloads {
		factors := make([]float64, len(s.Vats))
		for v := range factors {
			factors[v] = max(1+modelError*r.NormFloat64(), 0.1)
		}
		w.latencyError, w.demandError = append(w.latencyError, factors), append(w.demandError, max(1+forecastError*r.NormFloat64(), 0))
	}
	return w
}

// loss is the utility lost over the window under a plan, which may be empty.
func (w migrationWorld) loss(plan migration.Candidate) (loss float64) {
	index := map[string]int{}
	for v, vat := range w.Vats {
		index[vat.Name] = v
	}
	place := make([]int, len(w.Workloads))
	for i, workload := range w.Workloads {
		place[i] = index[workload.Vat]
	}
	moves, copied := plan.Moves, 0.0
	for step := range w.Workloads[0].Demand {
		left := 1.0 // of the step
		for len(moves) > 0 && left > 0 && float64(step)*w.Step >= plan.Start {
			move, speed := moves[0], plan.Speeds[step]
			needed := (move.Bytes - copied) / speed / w.Step
			spent := min(needed, left)
			loss += spent * w.lossRate(step, place, speed, index[move.From], index[move.To])
			if copied += spent * speed * w.Step; needed <= left {
				place[move.Workload], moves, copied = index[move.To], moves[1:], 0
			}
			left -= spent
		}
		loss += left * w.lossRate(step, place, 0)
	}
	return loss
}

// lossRate is the loss of a whole step, while the given vats copy at speed.
func (w migrationWorld) lossRate(step int, place []int, speed float64, copying ...int) (loss float64) {
	busy, second := make([]float64, len(w.Vats)), make([]float64, len(w.Vats))
	add := func(v int, rate, bytes float64) {
		service := migrationDisk.ServiceTime(bytes)
		busy[v] += rate * service
		second[v] += rate * 2 * service * service // an exponential's second moment
	}
	for _, v := range copying {
		add(v, speed/(1<<20), 1<<20)
	}
	for i, v := range place {
		add(v, w.Workloads[i].Demand[step]*w.demandError[i], w.Workloads[i].RequestSize)
	}
	for i, v := range place {
		workload := &w.Workloads[i]
		latency := migrationDisk.ServiceTime(workload.RequestSize) + second[v]/(2*(1-busy[v]))
		if busy[v] >= 1 || latency*w.latencyError[i][v] > workload.Latency {
			loss += workload.Priority * min(workload.Demand[step]*w.demandError[i]/workload.Throughput, 1)
		}
	}
	return loss
}
