package api

import "time"

// A Stream declares an ON/OFF load, and a bound on the 95th percentile of its
// response times.
type Stream struct {
	Name  string `json:"name"`
	Class string `json:"class"`
	// Vat, in a request, asks for that vat only.
	Vat string `json:"vat,omitempty"`
	// Via is how its requests reach the disk. The default is ViaDirect.
	Via Via `json:"via,omitempty"`

	Rate  float64 `json:"rate"`            // requests per second while ON
	On    float64 `json:"on"`              // the mean lengths of its phases
	Off   float64 `json:"off"`             // 0 means always on
	Burst float64 `json:"burst,omitempty"` // requests that arrive together, on average
	Bound float64 `json:"bound"`

	RequestSize     float64 `json:"request_size"`
	RequestVariance float64 `json:"request_variance"`
	// The service time counts only if there is no RequestSize to work it out from.
	ServiceMean     float64 `json:"service_mean,omitempty"`
	ServiceVariance float64 `json:"service_variance,omitempty"`

	// With and NeverWith name the streams that are always, and never, ON while
	// this one is. They need not be admitted yet.
	With      []string `json:"with,omitempty"`
	NeverWith []string `json:"never_with,omitempty"`
	// Overlap holds, by name, the chance that another stream is ON when this one comes ON.
	Overlap map[string]float64 `json:"overlap,omitempty"`
}

// Via is the way of a stream's requests to the disk, which sets what each costs.
type Via string

// The ways to the disk.
const (
	ViaDirect Via = "direct" // the program reads or writes by itself, with one request of the disk each time
	ViaPut    Via = "put"    // each request is a put, which vatd makes durable
	ViaGet    Via = "get"    // each request is a get, of an object or of a range
)

// AdmitRequest asks for all of its streams to be admitted, or none. One that
// has the name of an admitted stream replaces it.
type AdmitRequest struct {
	Streams []Stream `json:"streams"`
	// Lease is how long they last unless renewed; 0 for an hour.
	Lease  float64 `json:"lease,omitempty"`
	DryRun bool    `json:"dry_run,omitempty"`
}

// Admission answers an AdmitRequest. A refusal is an answer, not an error.
type Admission struct {
	Admitted bool `json:"admitted"`
	DryRun   bool `json:"dry_run"`
	// Streams follows the request, and ends at the first that is refused.
	Streams []StreamVerdict `json:"streams"`
	Expires time.Time       `json:"expires,omitzero"`
	// Missing names the nodes that could not be asked.
	Missing []string `json:"missing,omitempty"`
}

// StreamVerdict says where a stream fits, or on the vat that came nearest why not.
type StreamVerdict struct {
	Name string `json:"name"`
	Fits bool   `json:"fits"`
	Vat  string `json:"vat,omitempty"`
	Node string `json:"node"`
	// LowestBound is the least that passes at the rate asked for; null if none does.
	LowestBound *float64 `json:"lowest_bound"`
	// HighestRate is the most, up to the rate asked for, that passes at the bound asked for.
	HighestRate float64 `json:"highest_rate"`
	// Breaks names the stream whose bound would break.
	Breaks string `json:"breaks,omitempty"`
	Reason string `json:"reason,omitempty"`
}

// StreamRequest names an admitted stream.
type StreamRequest struct {
	Name string `json:"name"`
}

// Streams lists the admitted streams.
type Streams struct {
	Streams []StreamStatus `json:"streams"`
	// Missing names the nodes that did not answer.
	Missing []string `json:"missing,omitempty"`
}

// StreamStatus describes an admitted stream.
type StreamStatus struct {
	Stream
	Node    string    `json:"node"`
	Owner   uint32    `json:"owner"` // the uid that asked
	Lease   float64   `json:"lease"`
	Expires time.Time `json:"expires"`
	// LowestBound is what could be promised under the load last measured; null if nothing.
	LowestBound *float64 `json:"lowest_bound"`
	// MeasuredP95 is the 95th percentile of the response times of its recent puts and gets, and
	// LateShare the share of them that missed its bound. Both are null until vatd has served enough.
	MeasuredP95 *float64 `json:"measured_p95"`
	LateShare   *float64 `json:"late_share"`
	// DiskResponse is the mean response time of all recent requests to its disk; null if it is not known.
	DiskResponse *float64 `json:"disk_response"`
	// AtRisk says that it is missing its bound, by those figures, or without any by LowestBound.
	AtRisk bool `json:"at_risk"`
	// Exceeding says that its I/O outside vatd is more than it declared.
	Exceeding bool `json:"exceeding"`
	// Throttled is how long its I/O through vatd has been held back since the daemon started.
	Throttled float64 `json:"throttled"`
}

// ReadReport tells of reads that a client has made from a vat's files by itself.
type ReadReport struct {
	Vat      string `json:"vat"`
	Class    string `json:"class"`
	Stream   string `json:"stream,omitempty"`
	Bytes    int64  `json:"bytes"`
	Requests int64  `json:"requests,omitempty"` // 0 if not known
}
