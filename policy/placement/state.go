// Package placement decides, once an epoch, which share of each class's new
// bytes each vat gets, and which stored bytes are worth moving. It solves
// LP1-alpha of Hildrum et al., "Storage Optimization for Large-Scale
// Distributed Stream Processing Systems" (IPDPS 2007).
//
// It touches no disk, network, clock or log: a State in, a Plan out.
package placement

// State is what one epoch knows. Sizes are in bytes, values are per byte.
type State struct {
	// Alpha, from 0 to 1, weighs value lost against read load; 1 ignores load.
	Alpha   float64  `json:"alpha"`
	Vats    []Vat    `json:"vats"`
	Classes []Class  `json:"classes"`
	Stored  []Stored `json:"stored"`
	// Movement allows stored bytes to change vats; nil forbids it.
	Movement *Movement `json:"movement,omitempty"`
	// Previous holds the last plan's shares, by class and vat.
	Previous map[string]map[string]float64 `json:"previous_shares,omitempty"`
	// MaxShareChange bounds how far any share may be from Previous; nil is no bound.
	MaxShareChange *float64 `json:"max_share_change,omitempty"`
	// Hedge lets the highest load rise by this part of Gamma, so that classes can
	// be spread over more vats against errors in Incoming. With 0 the shares are
	// those of an exact optimum. Objective, Gamma and Gap always are.
	Hedge float64 `json:"hedge,omitempty"`
}

// Vat is one place for data. It may have room, or hold more than its capacity.
type Vat struct {
	Name     string  `json:"name"`
	Capacity float64 `json:"capacity"`
	// ReadLimit is in bytes per second; 0 means none.
	ReadLimit float64 `json:"read_limit"`
	// FixedLoad is the bytes read per second that no plan changes, beyond what
	// Stored and the classes' ReadRate come to.
	FixedLoad float64 `json:"fixed_load,omitempty"`
	// Undeletable bytes take up capacity and are not listed in Stored.
	Undeletable float64 `json:"undeletable,omitempty"`
	// WriteLimit caps the new and moved bytes taken in one epoch; 0 means none.
	WriteLimit float64 `json:"write_limit,omitempty"`
}

// Class is data that shares a retention curve and a set of acceptable vats.
type Class struct {
	Name string `json:"name"`
	// Incoming is the number of new bytes expected in the epoch.
	Incoming float64 `json:"incoming"`
	// Value is what a new byte is worth.
	Value float64 `json:"value"`
	// ReadRate is bytes read per second per stored byte.
	ReadRate float64 `json:"read_rate"`
	// NewReadRate takes the place of ReadRate for new bytes, which readers tend to
	// favour. If it is given, new bytes are read even where the plan does not keep them.
	NewReadRate *float64 `json:"new_read_rate,omitempty"`
	// Vats names the acceptable vats. An empty list accepts none.
	Vats []string `json:"vats"`
}

// Stored is the deletable bytes of one class, at one value, on one vat. The
// vat need not be acceptable to the class: such bytes may stay, go or move.
type Stored struct {
	Vat   string  `json:"vat"`
	Class string  `json:"class"`
	Value float64 `json:"value"`
	Bytes float64 `json:"bytes"`
}

// Movement prices and limits moves. Its zero value is free, unlimited movement.
// A nil limit is no limit; a limit of 0 allows nothing.
type Movement struct {
	// Cost is the value that moving one byte costs, for pairs not listed.
	Cost float64 `json:"cost,omitempty"`
	// Limit caps the bytes moved in one epoch between all vats.
	Limit *float64 `json:"limit,omitempty"`
	// PairLimit caps the bytes moved from one vat to another, for pairs not listed.
	PairLimit *float64 `json:"pair_limit,omitempty"`
	Pairs     []Pair   `json:"pairs,omitempty"`
}

// Pair is the cost and limit of moves in one direction between two vats. It
// replaces both Movement.Cost and Movement.PairLimit.
type Pair struct {
	From  string   `json:"from"`
	To    string   `json:"to"`
	Cost  float64  `json:"cost,omitempty"`
	Limit *float64 `json:"limit,omitempty"`
}

// Plan is an optimal answer to a State.
type Plan struct {
	Objective float64 `json:"objective"`
	// Gamma is the highest planned read load of a vat, as a share of its limit.
	Gamma float64 `json:"gamma"`
	// Gap is the proven relative distance of Objective from the optimum.
	Gap float64 `json:"gap"`
	// Shares holds, by class and vat, the share of new bytes. A class's shares
	// sum to 1 and none is 0; a class with no acceptable vat has none.
	Shares map[string]map[string]float64 `json:"shares"`
	// Unplaced holds, by class, the new bytes that the optimum does not store.
	Unplaced map[string]float64 `json:"unplaced,omitempty"`
	Moves    []Move             `json:"moves,omitempty"`
}

// Move asks for Bytes of a class to go from one vat to another, taken from
// those whose value is between MinValue and MaxValue, both included.
type Move struct {
	Class    string  `json:"class"`
	From     string  `json:"from"`
	To       string  `json:"to"`
	Bytes    float64 `json:"bytes"`
	MinValue float64 `json:"min_value"`
	MaxValue float64 `json:"max_value"`
}
