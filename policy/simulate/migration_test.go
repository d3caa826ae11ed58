package simulate

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/vatd-project/vatd/policy/migration"
)

func TestMigrationRemovesMostOfTheLoss(t *testing.T) {
	c := MigrationDefaults()
	if testing.Short() {
		c.Scenarios = 10
	}
	result, err := Migration(c, func(float64) error { return nil })
	if err != nil {
		t.Fatal(err)
	}
	exact := result.Scores[0]
	if t.Logf("%+v", exact); exact.WithLoss < c.Scenarios/2 || 10*exact.MostlySaved < 8*exact.WithLoss || exact.Worse > 0 {
		t.Error("want 80% of the loss removed in 80% of the scenarios that have any, and none made worse")
	}
}

func TestMigrationPlannerAndWorldAgreeOnDoingNothing(t *testing.T) {
	for seed := range uint64(5) {
		r := rand.New(rand.NewPCG(seed, 0))
		state := migrationScenario(r, 30, 4, 7)
		d, err := migration.Plan(state)
		if got := newMigrationWorld(r, state, 0, 0).loss(migration.Candidate{}); err != nil || math.Abs(got-d.Loss) > 1e-9*d.MaxUtility {
			t.Errorf("seed %d: the world loses %g and the planner %g, %v", seed, got, d.Loss, err)
		}
	}
}

// BenchmarkMigrationPlan reports the cost of 1,000 workloads over that of 100; the target is 100.
func BenchmarkMigrationPlan(b *testing.B) {
	for name, vats := range map[string]int{"same-vats": 4, "tenfold-vats": 40} {
		b.Run(name, func(b *testing.B) {
			const scenarios = 5
			spend := func(workloads, vats int) (total time.Duration) {
				for seed, planned := uint64(0), 0; planned < scenarios; seed++ {
					state := migrationScenario(rand.New(rand.NewPCG(seed, 0)), workloads, vats, 14)
					start := time.Now()
					d, err := migration.Plan(state)
					if err != nil {
						b.Fatal(err)
					}
					if d.Loss > 0 { // the others need no search
						total += time.Since(start)
						planned++
					}
				}
				return total
			}
			var small, large time.Duration
			for b.Loop() {
				small, large = small+spend(100, 4), large+spend(1000, vats)
			}
			b.ReportMetric(float64(large)/float64(small), "x-100-workloads")
			b.ReportMetric(1e3*large.Seconds()/scenarios/float64(b.N), "ms/plan")
		})
	}
}
