package api

// A Level says how bad a Finding is.
type Level string

// The levels.
const (
	LevelOK      Level = "ok"
	LevelWarning Level = "warning" // vatd works, but less well or less safely than it could
	LevelProblem Level = "problem"
)

// Diagnosis is the outcome of checking a node's set-up.
type Diagnosis struct {
	// Running says that the daemon made the checks, with its own rights and mounts.
	Running  bool      `json:"running"`
	Findings []Finding `json:"findings"`
}

// Finding is the outcome of one check.
type Finding struct {
	// Check is one of daemon, marker, mount, vat, sharing, leases, inotify, clock,
	// time-sync, state and index. A later release may add more.
	Check   string `json:"check"`
	Vat     string `json:"vat,omitempty"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Remedy  string `json:"remedy,omitempty"`
}
