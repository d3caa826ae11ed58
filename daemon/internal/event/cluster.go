package event

import "log/slog"

// What happens to a cluster. All but the first are alerts.
var (
	NodesChanged        = Kind{"nodes-changed", Notice}
	ClusterDegraded     = Kind{"cluster-degraded", slog.LevelError}
	ClusterConflict     = Kind{"cluster-conflict", slog.LevelWarn}
	CertificateExpiring = Kind{"certificate-expiring", slog.LevelWarn}
)
