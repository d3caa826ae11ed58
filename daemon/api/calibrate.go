package api

import "time"

// CalibrateRequest asks for a vat's device to be measured. Zeros mean the defaults.
type CalibrateRequest struct {
	Vat      string  `json:"vat"`
	Scratch  int64   `json:"scratch_bytes,omitempty"` // 1 GiB, or what there is room for
	Duration float64 `json:"duration,omitempty"`      // 15 s
	Depth    int     `json:"depth,omitempty"`         // requests in flight: 1
	// Segments are pieces of a trace, to replay in place of the built-in mixes.
	Segments [][]IO `json:"segments,omitempty"`
	// MakeRoom lets the least valuable files be deleted for the scratch file.
	MakeRoom bool `json:"make_room,omitempty"`
	// Force goes ahead although streams on the device will miss their bounds meanwhile.
	Force bool `json:"force,omitempty"`
}

// IO is one request of a trace.
type IO struct {
	Offset int64 `json:"offset"`
	Size   int64 `json:"size"`
	Write  bool  `json:"write,omitempty"`
}

// Calibration is a fitted device model: a request takes Seek + size / Bandwidth.
type Calibration struct {
	Vat       string    `json:"vat"`
	Node      string    `json:"node"`
	Time      time.Time `json:"time"`
	Seek      float64   `json:"seek"`
	Bandwidth float64   `json:"bandwidth"`
	// WriteBandwidth is Bandwidth for writes, and Sync the seconds that it takes to make a new file durable.
	WriteBandwidth float64 `json:"write_bandwidth"`
	Sync           float64 `json:"sync"`
	// Delta is the bytes that could have been transferred in the time of a seek.
	Delta    float64  `json:"delta"`
	Training FitError `json:"training_error"`
	HeldOut  FitError `json:"held_out_error"`
	// ReadLimit is a suggestion, for reads of RequestSize.
	ReadLimit   float64 `json:"read_limit"`
	RequestSize float64 `json:"request_size"`
	Scratch     int64   `json:"scratch_bytes"`
	// Overridden says that the configuration gives a device, which is used instead.
	Overridden bool `json:"overridden"`
}

// FitError is how far a model's predictions are off, as shares of the measured times.
type FitError struct {
	Max  float64 `json:"max"`
	Mean float64 `json:"mean"`
}

// CalibrateUpdate is one line of the answer. The last has Result or Error.
type CalibrateUpdate struct {
	Done   float64      `json:"done"` // from 0 to 1
	Result *Calibration `json:"result,omitempty"`
	Error  *Error       `json:"error,omitempty"`
}
