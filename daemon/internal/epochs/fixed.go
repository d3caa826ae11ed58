package epochs

import (
	"time"

	"github.com/vatd-project/vatd/daemon/cluster"
)

// leastWriteShare is the part of its write_limit that a vat is left, since a limit of 0 would mean none.
const leastWriteShare = 1e-3

// fixArrivals takes the bytes that will come to a vat whatever the plan says out of
// those that the plan may steer. They are reported as being there already.
func (p *Planner) fixArrivals(r *cluster.Report) {
	for i := range r.Classes {
		c := &r.Classes[i]
		incoming, shares := c.Incoming, p.Inflow.FixedShares(c.Name, time.Now())
		for j := range r.Vats {
			v := &r.Vats[j]
			bytes := min(incoming*shares[v.Name], c.Incoming)
			if bytes < 1 {
				continue
			}
			c.Incoming -= bytes
			v.Stored = append(v.Stored, cluster.Stored{Class: c.Name, Value: c.Value, Bytes: int64(bytes)})
			if c.ByAge != nil {
				v.ReadLoad += bytes * c.ByAge.New
			}
			v.WriteLimit = max(v.WriteLimit-bytes/r.Horizon, leastWriteShare*v.WriteLimit)
		}
	}
}
