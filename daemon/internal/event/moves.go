package event

import "log/slog"

// What the mover and the migration planner log. The last two are alerts.
var (
	Moved            = Kind{"moved", slog.LevelInfo}
	MoveIncomplete   = Kind{"move-incomplete", slog.LevelWarn}
	MigrationPlanned = Kind{"migration-planned", Notice}
	MigrationAdvised = Kind{"migration-advised", slog.LevelWarn}
	MoveUnsettled    = Kind{"move-unsettled", slog.LevelWarn}
)
