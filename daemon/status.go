package daemon

import (
	"context"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// statusWait is how long status waits for the index to take in what has just been written.
const statusWait = 500 * time.Millisecond

func (n *Node) status(ctx context.Context, _ api.Empty) (api.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, statusWait)
	defer cancel()
	onEach(n.current().keepers, func(k localVat) (api.Empty, error) { return api.Empty{}, k.Refresh(ctx) })
	return n.Status(), nil
}

// Status describes this node's vats and classes, from memory.
func (n *Node) Status() api.Status {
	s, now, rates := n.current(), n.clock.Now(), n.traffic.rates()
	out := api.Status{Node: n.name, Leader: n.coordinator.Status().Leader, Alerts: n.alerts.Active(), Vats: []api.VatStatus{}}
	if plan := n.plan.Load(); plan != nil {
		out.Epoch = plan.Epoch
	}
	classes := map[string]*api.ClassStatus{}
	out.Classes = make([]api.ClassStatus, len(s.Classes))
	for i, c := range s.Classes {
		out.Classes[i] = api.ClassStatus{Name: c.Name, WriteRate: rates[c.Name].written, ReadLoad: rates[c.Name].read}
		classes[c.Name] = &out.Classes[i]
	}
	for _, k := range s.keepers {
		st := k.Status()
		st.Node, st.ReadLimit = n.name, k.config.ReadLimit
		load := k.Meter().Load()
		st.ReadLoad, st.ReadSource = load.Read, load.Source
		out.Vats = append(out.Vats, st.VatStatus)
		for _, g := range st.Totals.Groups {
			if c := classes[g.Class]; c != nil {
				c.Files, c.Bytes = c.Files+g.Files, c.Bytes+g.Bytes
			}
		}
		for name, oldest := range st.Oldest {
			if c := classes[name]; c != nil {
				c.Reach = max(c.Reach, now.Sub(oldest).Seconds())
			}
		}
	}
	return out
}

// usageBands are the ages at which usage is cut.
var usageBands = []time.Duration{0, time.Hour, 6 * time.Hour, 24 * time.Hour, 7 * 24 * time.Hour, 30 * 24 * time.Hour, 365 * 24 * time.Hour}

// usage sums the spans into bands of age. Reads are known by class, so they are
// spread over its bytes; writes all go to its youngest band.
func (n *Node) usage() api.Usage {
	s, now, rates := n.current(), n.clock.Now(), n.traffic.rates()
	out, stored, young := api.Usage{Bands: []api.UsageBand{}}, map[string]int64{}, map[string]int64{}
	for _, k := range s.keepers {
		for _, g := range k.Status().Totals.Groups {
			last := -1
			for _, span := range g.Spans { // oldest first
				age, band := now.Sub(time.Unix(0, span.Oldest/2+span.Newest/2)), 0
				for band+1 < len(usageBands) && age >= usageBands[band+1] {
					band++
				}
				if g.Class == "" {
					break
				} else if band != last {
					b := api.UsageBand{Vat: k.Name(), Class: g.Class, MinAge: usageBands[band].Seconds(), MaxAge: age.Seconds()}
					if band+1 < len(usageBands) {
						b.MaxAge = usageBands[band+1].Seconds()
					}
					out.Bands, last = append(out.Bands, b), band
				}
				b := &out.Bands[len(out.Bands)-1]
				if b.Files, b.Bytes, stored[g.Class] = b.Files+span.Files, b.Bytes+span.Bytes, stored[g.Class]+span.Bytes; band == 0 {
					young[g.Class] += span.Bytes
				}
			}
		}
	}
	for i := range out.Bands {
		if b := &out.Bands[i]; b.Bytes > 0 {
			if b.ReadLoad = rates[b.Class].read * float64(b.Bytes) / float64(stored[b.Class]); b.MinAge == 0 {
				b.WriteLoad = rates[b.Class].written * float64(b.Bytes) / float64(young[b.Class])
			}
		}
	}
	return out
}
