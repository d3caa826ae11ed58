package event

import "log/slog"

// What happens to streams and devices. The last two are alerts.
var (
	StreamAdmitted  = Kind{"stream-admitted", slog.LevelInfo}
	StreamEnded     = Kind{"stream-ended", slog.LevelInfo}
	Calibrated      = Kind{"calibrated", Notice}
	StreamAtRisk    = Kind{"stream-at-risk", slog.LevelWarn}
	StreamExceeding = Kind{"stream-exceeding", slog.LevelWarn}
)
