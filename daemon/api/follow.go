package api

import "time"

// FollowRequest asks for the decisions that come after one. Filters left empty match all.
type FollowRequest struct {
	// After is an entry's ID, or a page's Next. 0 starts at the oldest decision
	// that is kept, and nil at the next one that is made.
	After *uint64 `json:"after,omitempty"`
	// Vat also picks the node whose log is read, since each has its own log and ids.
	Vat    string `json:"vat,omitempty"`
	Class  string `json:"class,omitempty"`
	Action Action `json:"action,omitempty"`
	// Wait is how long the answer may wait for a decision, up to 30 seconds.
	Wait float64 `json:"wait,omitempty"`
}

// A LogPage is a stretch of a node's log.
type LogPage struct {
	// Gap says that decisions may have been lost ahead of these entries.
	Gap     bool       `json:"gap,omitempty"`
	Entries []LogEntry `json:"entries"` // oldest first
	// Next is the After of the next request. It also moves past the entries that were filtered out.
	Next uint64 `json:"next"`
}

// A LogEntry is a Decision with its id. A refusal has no Path, and may have no Vat.
type LogEntry struct {
	// ID grows from each of a node's entries to the next, though not always by 1. It is below 2^53.
	ID     uint64    `json:"id"`
	Time   time.Time `json:"time"`
	Action Action    `json:"action"`
	Reason string    `json:"reason"`
	Vat    string    `json:"vat"`
	Class  string    `json:"class"`
	Path   Path      `json:"path"`
	Bytes  int64     `json:"bytes"`
	Age    float64   `json:"age"`
	Value  float64   `json:"value"`
}
