package daemon

import (
	"fmt"
	"maps"
	"net"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/metrics"
)

// listenForMetrics returns nil if metrics are off.
func listenForMetrics(cfg *config.Config) (net.Listener, error) {
	if cfg.Node.MetricsListen == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", cfg.Node.MetricsListen)
	if err != nil {
		return nil, fmt.Errorf("serve metrics: %w; set another metrics_listen in [node]", err)
	}
	return listener, nil
}

func (n *Node) snapshot() metrics.Snapshot {
	s := metrics.Snapshot{Status: n.Status(), Healthy: n.Health().Healthy}
	n.refusals.mu.Lock()
	defer n.refusals.mu.Unlock()
	s.Refused = maps.Clone(n.refusals.totals)
	return s
}
