package api

import "time"

// A MoveKind says who asked for a move.
type MoveKind string

// The kinds of move.
const (
	MoveMigration MoveKind = "migration" // SMARTMIG, for an SLO
	MovePlacement MoveKind = "placement" // an epoch's plan
	MoveDrain     MoveKind = "drain"
	MoveSpill     MoveKind = "spill" // of data that its vat was about to delete
	MoveTier      MoveKind = "tier"  // to a later tier of its class
)

// A MoveState says how far a move has come.
type MoveState string

// The states of a move. A later release may add more.
const (
	MoveWaiting    MoveState = "waiting" // for its time, its turn, admission or a peer
	MoveRunning    MoveState = "running"
	MoveDone       MoveState = "done"
	MoveIncomplete MoveState = "incomplete" // it has ended, and some files stay
	MoveCancelled  MoveState = "cancelled"
)

// Ended reports whether nothing more will be moved.
func (s MoveState) Ended() bool { return s != MoveWaiting && s != MoveRunning }

// Move is one job of the mover.
type Move struct {
	ID     string    `json:"id"`
	Kind   MoveKind  `json:"kind"`
	Node   string    `json:"node"` // of From, which does the work
	Class  string    `json:"class,omitempty"`
	From   string    `json:"from"`
	To     string    `json:"to,omitempty"` // a drain has many
	State  MoveState `json:"state"`
	Detail string    `json:"detail,omitempty"`
	Start  time.Time `json:"start"`
	End    time.Time `json:"end,omitzero"`

	Bytes      int64   `json:"bytes"` // to move in all
	MovedBytes int64   `json:"moved_bytes"`
	MovedFiles int64   `json:"moved_files"`
	Rate       float64 `json:"rate"` // that it is allowed now
	// What a drain with Delete has deleted from its own vat.
	DeletedBytes int64 `json:"deleted_bytes"`
	DeletedFiles int64 `json:"deleted_files"`
	// Stays says what its last pass left behind.
	Stays []Stay `json:"stays,omitempty"`
}

// Stay counts the files that stay where they are for one reason.
type Stay struct {
	Reason  string `json:"reason"`
	Files   int64  `json:"files"`
	Bytes   int64  `json:"bytes"`
	Example Path   `json:"example,omitempty"`
}

// Moves lists the moves under way and the last that ended, oldest first.
type Moves struct {
	Moves   []Move   `json:"moves"`
	Missing []string `json:"missing,omitempty"`
}

// CancelRequest names a move, or with All every one that has not ended.
type CancelRequest struct {
	ID  string `json:"id,omitempty"`
	All bool   `json:"all,omitempty"`
}

// DrainRequest asks for a vat to be closed and emptied.
type DrainRequest struct {
	Vat    string `json:"vat"`
	DryRun bool   `json:"dry_run,omitempty"`
	// Delete lets the least valuable data be deleted, here or elsewhere, so that the vat ends up empty.
	Delete bool `json:"delete,omitempty"`
}

// UndrainRequest asks for a drain to be cancelled, and its vat opened again.
type UndrainRequest struct {
	Vat string `json:"vat"`
}

// Drain is what a drain is expected to do.
type Drain struct {
	Vat   string `json:"vat"`
	Bytes int64  `json:"bytes"`
	// NoRoomBytes will not fit elsewhere. It stays, or with Delete is deleted unless it is protected.
	NoRoomBytes int64 `json:"no_room_bytes"`
	// DisplacedBytes is the cheaper data on other vats that Delete removes.
	DisplacedBytes int64 `json:"displaced_bytes"`
	// UnmanagedBytes is of no class, and is never moved or deleted.
	UnmanagedBytes int64        `json:"unmanaged_bytes"`
	UnmanagedFiles int64        `json:"unmanaged_files"`
	Classes        []DrainClass `json:"classes"`
	Missing        []string     `json:"missing,omitempty"`
	Move           *Move        `json:"move,omitempty"` // nil in a dry run
}

// DrainClass is one class's part of a Drain.
type DrainClass struct {
	Class       string   `json:"class"`
	Bytes       int64    `json:"bytes"`
	NoRoomBytes int64    `json:"no_room_bytes"`
	Targets     []string `json:"targets"` // the open vats that accept it
}

// MigrateRequest asks for a migration to be planned, and unless DryRun, started.
type MigrateRequest struct {
	DryRun bool `json:"dry_run,omitempty"`
	// Now starts the chosen plan at once, and not at its best time.
	Now bool `json:"now,omitempty"`
}

// Migration is the planner's decision. A loss is utility summed over the steps of the window.
type Migration struct {
	Mode       string  `json:"mode"`
	Window     float64 `json:"window"`
	MaxUtility float64 `json:"max_utility"`
	Loss       float64 `json:"loss"` // if nothing moves
	// Candidates are the plans compared. Chosen counts from 1, and is 0 for none.
	Candidates []MigrationCandidate `json:"candidates"`
	Chosen     int                  `json:"chosen"`
	Reason     string               `json:"reason"`
	Rates      []SuggestedRate      `json:"suggested_rates,omitempty"`
	// Unmodelled names the vats left out because they have neither a device model nor a read_limit.
	Unmodelled []string `json:"unmodelled,omitempty"`
	Missing    []string `json:"missing,omitempty"`
	Moves      []Move   `json:"moves,omitempty"` // that were started
}

// MigrationCandidate is one plan.
type MigrationCandidate struct {
	Moves      []PlannedMove `json:"moves"`
	Bytes      int64         `json:"bytes"`
	Start      time.Time     `json:"start"`
	Duration   float64       `json:"duration"`
	Loss       float64       `json:"loss"`
	Risk       float64       `json:"risk"`
	ScaledLoss float64       `json:"scaled_loss"`
}

// SuggestedRate is a read load that would keep more important SLOs met during a migration.
type SuggestedRate struct {
	Class     string  `json:"class"`
	Vat       string  `json:"vat"`
	Demand    float64 `json:"demand"`
	Suggested float64 `json:"suggested"`
}
