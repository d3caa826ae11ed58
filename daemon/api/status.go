package api

import "time"

// A State is "ok", or a word for what is wrong with a vat.
type State string

// The states of a vat. A later release may add more.
const (
	StateOK           State = "ok"
	StateScanning     State = "scanning"      // not yet known whole
	StateMissing      State = "missing"       // no marker: not mounted, or not initialised
	StateWrongDisk    State = "wrong-disk"    // another vat's marker
	StateFailed       State = "failed"        // I/O errors
	StateReadOnly     State = "read-only"     // mounted so
	StateStalled      State = "stalled"       // the disk does not answer
	StateFull         State = "full"          // of files that may not be deleted
	StateCrowded      State = "crowded"       // by data that is not vatd's to delete
	StateNotFreeing   State = "not-freeing"   // deleting returns no space
	StateNeedsConfirm State = "needs-confirm" // a change would delete much
	StateAvoided      State = "avoided"       // a write failed a moment ago
	StateDraining     State = "draining"      // takes no new data
)

// Status describes the vats and classes.
type Status struct {
	Node    string        `json:"node"`
	Epoch   uint64        `json:"epoch"`
	Leader  string        `json:"leader"`
	Vats    []VatStatus   `json:"vats"`
	Classes []ClassStatus `json:"classes"`
	Alerts  []Alert       `json:"alerts"`
	// Degraded says why the node that was asked gets no new plans, if it does not.
	Degraded string `json:"degraded,omitempty"`
	// Missing names the nodes that did not answer.
	Missing []string `json:"missing,omitempty"`
}

// VatStatus describes one vat.
type VatStatus struct {
	Name   string `json:"name"`
	Node   string `json:"node"`
	Path   string `json:"path"`
	State  State  `json:"state"`
	Detail string `json:"detail,omitempty"` // why, and what to do

	CapacityBytes  int64 `json:"capacity_bytes"`
	UsedBytes      int64 `json:"used_bytes"`
	HeadroomBytes  int64 `json:"headroom_bytes"`
	ReservedBytes  int64 `json:"reserved_bytes"`
	PendingBytes   int64 `json:"pending_bytes"`   // deleted, and not yet returned by the file system
	ShortfallBytes int64 `json:"shortfall_bytes"` // headroom that cannot be freed
	HeldBytes      int64 `json:"held_bytes"`
	UnmanagedBytes int64 `json:"unmanaged_bytes"`
	Files          int64 `json:"files"`
	UnmanagedFiles int64 `json:"unmanaged_files"`
	// Under a capacity, DirectoryBytes is the directories' part of UsedBytes. ExemptBytes is what
	// they take beyond that: it did not fit at an upgrade, and counts once an admin confirms.
	DirectoryBytes int64 `json:"directory_bytes,omitempty"`
	ExemptBytes    int64 `json:"exempt_bytes,omitempty"`
	// The deletions since the daemon started.
	DeletedBytes int64 `json:"deleted_bytes"`
	DeletedFiles int64 `json:"deleted_files"`

	Waterline float64 `json:"waterline"`
	ReadLoad  float64 `json:"read_load"`
	ReadLimit float64 `json:"read_limit"`
	// ReadSource says how ReadLoad is measured.
	ReadSource string `json:"read_source,omitempty"`
	// Polled says that changes are found by timed scans, and not by events alone.
	Polled bool `json:"polled"`
}

// ClassStatus describes one class, over all vats.
type ClassStatus struct {
	Name  string `json:"name"`
	Files int64  `json:"files"`
	Bytes int64  `json:"bytes"`
	// Reach is the age of the oldest file that is not held.
	Reach     float64 `json:"reach"`
	WriteRate float64 `json:"write_rate"`
	ReadLoad  float64 `json:"read_load"`
}

// Alert is something wrong that still lasts.
type Alert struct {
	Event   string    `json:"event"`
	Node    string    `json:"node"`
	Vat     string    `json:"vat,omitempty"`
	Message string    `json:"message"`
	Since   time.Time `json:"since"`
}

// Health says whether the daemon is doing its job.
type Health struct {
	Healthy  bool     `json:"healthy"`
	Problems []string `json:"problems"`
}

// Plan is the outcome of an epoch. Epoch is 0 while there is none.
type Plan struct {
	Epoch     uint64    `json:"epoch"`
	Time      time.Time `json:"time,omitzero"`
	Leader    string    `json:"leader"`
	Objective float64   `json:"objective"`
	Gamma     float64   `json:"gamma"`
	Gap       float64   `json:"gap"`
	SolveTime float64   `json:"solve_time"`
	// Shares holds, by class and vat, the share of new bytes.
	Shares map[string]map[string]float64 `json:"shares"`
	Moves  []PlannedMove                 `json:"moves,omitempty"`
	// Late names the nodes whose previous report stood in for a late one.
	Late []string `json:"late,omitempty"`
	// Missing names the nodes left out: they are down, or gave no usable report.
	Missing []string `json:"missing,omitempty"`
}

// PlannedMove is stored data that a plan wants on another vat.
type PlannedMove struct {
	Class string `json:"class"`
	From  string `json:"from"`
	To    string `json:"to"`
	Bytes int64  `json:"bytes"`
}

// HistoryRequest asks for past epochs.
type HistoryRequest struct {
	Limit int `json:"limit,omitempty"` // the last so many; 0 for all that are kept
}

// History is one node's past epochs, oldest first.
type History struct {
	Node   string  `json:"node"`
	Epochs []Epoch `json:"epochs"`
}

// Epoch is a node at the end of an epoch, and what happened during it.
type Epoch struct {
	Epoch    uint64       `json:"epoch"`
	Time     time.Time    `json:"time"`
	Duration float64      `json:"duration"`
	Vats     []EpochVat   `json:"vats"`
	Classes  []EpochClass `json:"classes"` // those that were written or read
	// Reach holds, by class, the age of the oldest file that is not held.
	Reach map[string]float64 `json:"reach,omitempty"`
}

// EpochVat is a vat in an Epoch.
type EpochVat struct {
	Name          string  `json:"name"`
	State         State   `json:"state"`
	CapacityBytes int64   `json:"capacity_bytes"`
	UsedBytes     int64   `json:"used_bytes"`
	DeletedBytes  int64   `json:"deleted_bytes"`
	Waterline     float64 `json:"waterline"`
	ReadLoad      float64 `json:"read_load"`
}

// EpochClass is a class in an Epoch.
type EpochClass struct {
	Name         string `json:"name"`
	ArrivedBytes int64  `json:"arrived_bytes"`
	ReadBytes    int64  `json:"read_bytes"`
}
