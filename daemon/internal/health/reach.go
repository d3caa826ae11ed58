package health

import (
	"fmt"

	"github.com/vatd-project/vatd/daemon/internal/event"
)

// WatchReach keeps the alert about data that goes younger than its class's warn_reach.
func (m *Monitor) WatchReach() {
	cfg, env := m.Vats.Current().Config, &m.Vats.Env
	message := env.Reach.Short(cfg, m.Clock.Now())
	if message != "" {
		if dir, bytes := env.Census.LargestSource(m.Store, cfg); dir != "" {
			message += fmt.Sprintf("; the largest source is %q, with %s", dir, event.Size(bytes))
		}
		message += "; add capacity, or set source_max_size, max_size or min_size"
	}
	m.Alerts.Set(event.ReachShort, "", message)
}
