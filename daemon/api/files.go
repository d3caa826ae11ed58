package api

// FileRequest asks which of this node's vats a new file should go to.
type FileRequest struct {
	// Path is that of the file within the vats, and decides its class.
	Path Path `json:"path"`
	// Files asks for the vats of so many files like this one: from 1, the default, to 1,024.
	Files int `json:"files,omitempty"`
	// Beside names the vat that has the rest of its bundle, or its main file or sidecars.
	Beside string `json:"beside,omitempty"`
	// Unseen names vats that the caller cannot reach. It places nothing, and only asks
	// whether the path is free there: if one is known to have it, the error is CodeExists.
	Unseen []string `json:"unseen,omitempty"`
	// For is the user who makes the file, if that is not the caller. Only an admin may name one.
	For *User `json:"for,omitempty"`
}

// A User is the ids that a process runs with.
type User struct {
	UID    uint32   `json:"uid"`
	GID    uint32   `json:"gid"`
	Groups []uint32 `json:"groups,omitempty"`
}

// FilePlacement says where new files should go.
type FilePlacement struct {
	Class string `json:"class,omitempty"` // "" for a file of none
	// Vats has one name for each file, or fewer. It is empty if the user may not use the class.
	Vats []string `json:"vats"`
}
