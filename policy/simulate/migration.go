package simulate

import (
	"errors"
	"math/rand/v2"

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
