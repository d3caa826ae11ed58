package api

import "time"

// PlaceRequest asks where to write.
type PlaceRequest struct {
	Class string `json:"class"`
	// Size is the room to make and reserve; 0 if it is not known.
	Size int64 `json:"size,omitempty"`
	// Subdir, if given, is made under the class's directory and handed out instead.
	Subdir string `json:"subdir,omitempty"`
	// Stream limits the choice to the vats where that stream is admitted.
	Stream string `json:"stream,omitempty"`
	// Local limits the choice to the vats that this node can reach as directories.
	Local bool `json:"local,omitempty"`
}

// Placement says where to write.
type Placement struct {
	Vat  string `json:"vat"`
	Node string `json:"node"`
	Dir  string `json:"dir"`
	// Remote says that Dir is a path on Node, and cannot be written from the node
	// that was asked. It is never set for a request with Local.
	Remote bool `json:"remote,omitempty"`
}

// PutRequest describes an object to store. It travels in the URL; the body is the data.
type PutRequest struct {
	Class string
	Name  string
	// Size is the exact length of the data, or 0 if that is not known.
	Size      int64
	Overwrite bool
	Stream    string
	// Local keeps the object on the node that is asked.
	Local bool
	// Unique is the writer's word that no object has the name, so that no other node is asked for it.
	Unique bool
}

// Stored says that an object is on disk, durably.
type Stored struct {
	Vat   string `json:"vat"`
	Node  string `json:"node"`
	Path  Path   `json:"path"`
	Bytes int64  `json:"bytes"`
	// Modified is the file's date, by the clock of Node.
	Modified time.Time `json:"modified,omitzero"`
	// Missing names the nodes that could not be asked whether they have the name too.
	// With "etcd" among them, a reader may get such a node's file until this one is back in the cluster.
	Missing []string `json:"missing,omitempty"`
}

// PreviewRequest describes a put, if it has a Name, or else a place.
type PreviewRequest struct {
	Class     string `json:"class"`
	Name      Path   `json:"name,omitempty"`
	Subdir    string `json:"subdir,omitempty"`
	Size      int64  `json:"size,omitempty"`
	Overwrite bool   `json:"overwrite,omitempty"`
	Stream    string `json:"stream,omitempty"`
	Local     bool   `json:"local,omitempty"`
}

// Preview says where a write would go, and what would be deleted for it.
type Preview struct {
	Vat  string `json:"vat"`
	Node string `json:"node"`
	// Path is that of the object, or of the directory to write in.
	Path Path `json:"path"`
	// Replaces says that an object of that name would be overwritten.
	Replaces bool `json:"replaces,omitempty"`
	// Reclaimed counts all files, and lists those of the classes that the caller may use.
	Reclaimed
}

// GetRequest names an object to read. It travels in the URL.
type GetRequest struct {
	Class  string
	Name   string
	Stream string
	// Vat is where the object is expected, as in the put's answer. Other nodes are then
	// asked only if it is not there, or if that vat has missed puts.
	Vat string
	// AllowStale accepts a copy that may be an older version. With Vat, it is that vat's copy or none.
	AllowStale bool
}

// ListRequest asks for a page of files.
type ListRequest struct {
	Class string `json:"class,omitempty"` // "" for all files
	// Unmanaged asks for the files of no class only.
	Unmanaged bool   `json:"unmanaged,omitempty"`
	Vat       string `json:"vat,omitempty"`
	Prefix    Path   `json:"prefix,omitempty"` // of the name
	// After is the Next of the page before.
	After Path `json:"after,omitempty"`
	Limit int  `json:"limit,omitempty"` // at most, and by default, 10,000
}

// Listing is a page of files.
type Listing struct {
	Objects []Object `json:"objects"`
	Next    Path     `json:"next,omitempty"` // set if there may be more
	// Missing names the vats and nodes that could not be asked.
	Missing []string `json:"missing,omitempty"`
}

// Object is a file in a vat.
type Object struct {
	Class string `json:"class"` // "" for a file of no class
	// Name is what get takes with Class.
	Name      Path      `json:"name"`
	Vat       string    `json:"vat"`
	Node      string    `json:"node"`
	Path      Path      `json:"path"`
	Bytes     int64     `json:"bytes"`
	Allocated int64     `json:"allocated_bytes"`
	Written   time.Time `json:"written"`
	Value     float64   `json:"value"`
	Held      bool      `json:"held"`
}

// PathRequest names a file or directory: by its absolute path, or relative to
// the vats, which means in each vat that has it.
type PathRequest struct {
	Path Path `json:"path"`
}

// Explanation says what will become of a file, or what did.
type Explanation struct {
	Object
	// Present is false if the file is gone; then Decision says why, if vatd did it.
	// Of a file that is present, Decision is the move that brought it to its vat.
	Present bool    `json:"present"`
	Age     float64 `json:"age"`
	// PartOf is the bundle's directory, or the main file, of an object that has several Members.
	// They share their age and their fate. For the directory itself, the sizes are those of all.
	PartOf  Path `json:"part_of,omitempty"`
	Members int  `json:"members,omitempty"`
	// Protected lists what keeps the file from being deleted now, a sentence each.
	Protected []string `json:"protected"`
	Waterline float64  `json:"waterline"`
	// Expired says that it is past its class's max_age, and goes whether or not room is needed.
	Expired bool `json:"expired,omitempty"`
	// PastCap is the reason for which max_size or source_max_size has it go; absent if neither does.
	PastCap string `json:"past_cap,omitempty"`
	// Dir says that the path is a directory. Then Sources sums up what is in it, and the fields about one file are empty.
	Dir     bool           `json:"dir,omitempty"`
	Sources []SourceStatus `json:"sources,omitempty"`
	// Paused says that its vat deletes nothing just now; Protected says why.
	Paused bool `json:"paused,omitempty"`
	// Expected is when it will go if the waterline stays; absent if not in sight.
	Expected time.Time `json:"expected,omitzero"`
	Decision *Decision `json:"decision,omitempty"`
	// Missing names the nodes that could not be asked.
	Missing []string `json:"missing,omitempty"`
}

// HoldRequest keeps a file, or all that is and will be in a directory.
type HoldRequest struct {
	Path   Path    `json:"path"`
	For    float64 `json:"for,omitempty"` // 0 for good
	Reason string  `json:"reason,omitempty"`
}

// ReclassRequest gives a file or directory another class. "" undoes that.
type ReclassRequest struct {
	Path  Path   `json:"path"`
	Class string `json:"class"`
}

// Pins lists holds and reclassifications.
type Pins struct {
	Pins    []Pin    `json:"pins"`
	Missing []string `json:"missing,omitempty"`
}

// Pin is what has been said of one path.
type Pin struct {
	Vat    string    `json:"vat"`
	Node   string    `json:"node"`
	Path   Path      `json:"path"`
	Dir    bool      `json:"directory"`
	Held   bool      `json:"held"`
	Until  time.Time `json:"until,omitzero"`
	Reason string    `json:"reason,omitempty"`
	Class  string    `json:"class,omitempty"`
	// Shared says that the hold, or the one just released, covers this directory on every vat.
	Shared bool `json:"shared,omitempty"`
}
