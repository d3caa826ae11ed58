package event

import "log/slog"

// LoopStuck is the alert that goes with a watchdog no longer being fed.
var LoopStuck = Kind{"loop-stuck", slog.LevelError}
