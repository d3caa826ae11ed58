package health

import (
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
)

func TestPlanIsOverdueByTheLeadersEpoch(t *testing.T) {
	const grace = 15 * time.Second
	for name, c := range map[string]struct {
		cluster *config.Cluster
		plan    *cluster.Plan
		due     time.Duration
	}{
		"no plan yet":              {nil, nil, time.Minute + grace},
		"alone, after a reload":    {nil, &cluster.Plan{Period: time.Hour, SolveTime: time.Second}, time.Minute + grace + 2*time.Second},
		"the leader's is longer":   {&config.Cluster{LeaseTTL: time.Second}, &cluster.Plan{Period: time.Hour}, time.Hour + grace + time.Second},
		"the leader does not tell": {&config.Cluster{LeaseTTL: time.Second}, &cluster.Plan{}, time.Minute + grace + time.Second},
	} {
		var age planAge
		start := time.Now()
		overdue := func(plan *cluster.Plan, after time.Duration) bool {
			cfg := &config.Config{Cluster: c.cluster} // a reload buys no time
			cfg.Node.Epoch = time.Minute
			return age.complaint(cfg, plan, grace, start.Add(after)) != ""
		}
		if overdue(c.plan, 0) || overdue(c.plan, c.due) || !overdue(c.plan, c.due+1) {
			t.Errorf("%s: it does not become overdue after %v", name, c.due)
		}
		if overdue(&cluster.Plan{}, 2*c.due) {
			t.Errorf("%s: a new plan is overdue", name)
		}
	}
}
