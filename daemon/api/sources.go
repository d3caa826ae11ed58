package api

// Sources lists the cameras, hosts and sensors that the classes' `sources` name.
type Sources struct {
	Sources []SourceStatus `json:"sources"`
	// Missing names the nodes and vats that did not answer.
	Missing []string `json:"missing,omitempty"`
}

// SourceStatus describes one class's files below one directory, over all the vats of a node.
type SourceStatus struct {
	Node      string `json:"node"`
	Class     string `json:"class"`
	Dir       Path   `json:"dir"` // relative to the vats
	Files     int64  `json:"files"`
	Bytes     int64  `json:"bytes"`
	HeldBytes int64  `json:"held_bytes"`
	// MaxBytes is source_max_size, if the directory is a source that has one.
	MaxBytes int64 `json:"max_bytes,omitempty"`
	// Reach is the age of the oldest file that is not held, and Newest that of the newest file.
	Reach  float64 `json:"reach"`
	Newest float64 `json:"newest"`
}
