package api

import "time"

// An Action is what a Decision did.
type Action string

// The actions.
const (
	ActionDeleted Action = "deleted" // to make room
	ActionExpired Action = "expired" // at max_age
	ActionMoved   Action = "moved"
	ActionRefused Action = "refused"
	// ActionPruned is the removal of an emptied directory. The log gives these only to a request that names the action.
	ActionPruned Action = "pruned"
)

// Decision is a deletion, a move or a refusal.
type Decision struct {
	Time   time.Time `json:"time"`
	Action Action    `json:"action"`
	Reason string    `json:"reason"`
	Vat    string    `json:"vat,omitempty"`
	Class  string    `json:"class"`
	Path   Path      `json:"path,omitempty"`
	Bytes  int64     `json:"bytes"`
	Age    float64   `json:"age"`
	Value  float64   `json:"value"`
}

// DecisionsRequest asks for the latest decisions. Fields left empty match all.
type DecisionsRequest struct {
	Vat    string `json:"vat,omitempty"`
	Class  string `json:"class,omitempty"`
	Action Action `json:"action,omitempty"`
	Limit  int    `json:"limit,omitempty"` // by default 100
}

// Decisions lists decisions, newest first.
type Decisions struct {
	Decisions []Decision `json:"decisions"`
}

// ReclaimRequest asks for a pass of deletion now.
type ReclaimRequest struct {
	Vat    string `json:"vat,omitempty"` // "" for all of the node's
	DryRun bool   `json:"dry_run,omitempty"`
	// Free is room to make on each vat, beyond its headroom.
	Free int64 `json:"free,omitempty"`
}

// Reclaimed is what a pass deleted, or would.
type Reclaimed struct {
	// Deleted lists each vat's files, lowest value first, and stops at 200,000 a vat.
	Deleted []Decision `json:"deleted"`
	Files   int64      `json:"files"`
	Bytes   int64      `json:"bytes"`
	// Pruned lists the directories that go with those files, up to the same limit. Directories counts them all.
	Pruned      []Decision `json:"pruned,omitempty"`
	Directories int64      `json:"directories,omitempty"`
	// ShortfallBytes is what was needed and could not be freed.
	ShortfallBytes int64 `json:"shortfall_bytes"`
	// Problems says, for each vat where the pass fell short, why.
	Problems []string `json:"problems,omitempty"`
}

// RescanRequest asks for the index to be compared with the disk, and corrected.
type RescanRequest struct {
	Vat string `json:"vat,omitempty"` // "" for all of the node's
	// Rebuild throws the index away first.
	Rebuild bool `json:"rebuild,omitempty"`
}

// ConfirmRequest says yes to what a vat is waiting for, or to a change of the date.
type ConfirmRequest struct {
	Vat   string `json:"vat,omitempty"`
	Clock bool   `json:"clock,omitempty"`
}

// FailureReport tells vatd that a write to a directory from place has failed.
type FailureReport struct {
	Vat    string `json:"vat"`
	Reason string `json:"reason,omitempty"`
}

// Checked is the outcome of checking the index, in itself and against the disks.
type Checked struct {
	Files    int64    `json:"files"`
	Findings []string `json:"findings"`
}

// Usage is the stored data by class and age.
type Usage struct {
	Bands   []UsageBand `json:"bands"`
	Missing []string    `json:"missing,omitempty"`
}

// UsageBand is a class's files on one vat whose ages are from MinAge up to MaxAge.
type UsageBand struct {
	Vat    string  `json:"vat"`
	Class  string  `json:"class"`
	MinAge float64 `json:"min_age"`
	MaxAge float64 `json:"max_age"`
	Files  int64   `json:"files"`
	Bytes  int64   `json:"bytes"`
	// ReadLoad and WriteLoad are the bytes read from and written to the band each second.
	ReadLoad  float64 `json:"read_load"`
	WriteLoad float64 `json:"write_load"`
	// ReadRequests and WriteRequests are the requests a second in which those reach the disk. They are absent where that is not measured.
	ReadRequests  float64 `json:"read_requests,omitempty"`
	WriteRequests float64 `json:"write_requests,omitempty"`
}
