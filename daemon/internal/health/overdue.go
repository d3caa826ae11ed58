package health

import (
	"fmt"
	"time"

	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
)

// planAge notices that plans have stopped coming, whatever the cause. It goes by
// when this node first saw a plan, since the leader's clock may differ.
type planAge struct {
	plan   *cluster.Plan
	period time.Duration
	since  time.Time
}

// complaint is "" unless the plan that follows plan, which may be nil, is later than grace allows.
func (a *planAge) complaint(cfg *config.Config, plan *cluster.Plan, grace time.Duration, now time.Time) string {
	period := cfg.Node.Epoch
	if cfg.Cluster != nil {
		grace += cfg.Cluster.LeaseTTL // a leader that dies is replaced after that
		if plan != nil && plan.Period > 0 {
			period = plan.Period
		}
	}
	if plan != a.plan || period != a.period {
		*a = planAge{plan, period, now}
	}
	if plan != nil {
		grace += 2 * plan.SolveTime // a new leader may have to solve again
	}
	if waited := now.Sub(a.since); waited > period+grace {
		return fmt.Sprintf("no new plan has come for %v, though one is due every %v; new data is placed by the last one", waited.Round(time.Second), period)
	}
	return ""
}
