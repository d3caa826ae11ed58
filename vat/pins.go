package vat

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"time"
)

const pinsFile = "pins"

// A Pin is what an admin said of a file or directory, which no scan could find
// out again: a hold, a class, or both.
type Pin struct {
	Path string `json:"path"` // percent-encoded in the file, since JSON cannot carry every name
	Dir  bool   `json:"dir,omitempty"`
	// Inode and Born recognise the file after a rename. Inode is 0 for a directory that is yet to be made.
	Inode uint64 `json:"inode"`
	Born  int64  `json:"born,omitempty"`
	Hold  *Hold  `json:"hold,omitempty"`
	Class string `json:"class,omitempty"`
	// ClassID is the same on every vat for a class that a directory has been given on all of them, and empty for any other.
	ClassID string `json:"class_id,omitempty"`
	// Modified stands in for Born where the file system has no birth times.
	Modified int64 `json:"modified,omitempty"`
	// Arriving says that the file is a move's copy, which has not been seen under its name yet.
	Arriving bool `json:"arriving,omitempty"`
	// Missing is set while the file that was pinned is not to be found.
	Missing *Missing `json:"missing,omitempty"`
	// Damaged is when another program last cut short a file that the pin holds, or removed one from its directory.
	Damaged time.Time `json:"damaged,omitzero"`
	// Released is the ID of a hold that has ended. Such a pin covers nothing.
	Released string `json:"released,omitempty"`
}

// Missing says what became of a pin whose file is not where it was.
type Missing struct {
	// Dormant says that the pin covers nothing. Its path is where its file was last seen.
	Dormant bool `json:"dormant,omitempty"`
	// Replaced lists the files that had the pin before another took their name, the original first.
	Replaced []FileID `json:"replaced,omitempty"`
	// Since is when the file was known to be nowhere in the vat; zero while it is looked for.
	Since time.Time `json:"since,omitzero"`
}

// A FileID tells a file or directory from all others in its vat, as the same fields of a Pin do.
type FileID struct {
	Inode    uint64 `json:"inode"`
	Born     int64  `json:"born,omitempty"`
	Modified int64  `json:"modified,omitempty"`
}

// A Hold keeps files from being deleted.
type Hold struct {
	Since  time.Time `json:"since"`
	Until  time.Time `json:"until,omitzero"`
	Reason string    `json:"reason,omitempty"`
	UID    uint32    `json:"uid"`
	// ID is the same on every vat for a hold that covers a directory on all of them, and empty for any other.
	ID string `json:"id,omitempty"`
}

type pinList struct {
	Format int   `json:"format"`
	Pins   []Pin `json:"pins"`
}

// Pins reads the vat's pins.
func (v *Vat) Pins() ([]Pin, error) {
	list, err := readOwn[pinList](v, pinsFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for i, pin := range list.Pins {
		if list.Pins[i].Path, err = url.PathUnescape(pin.Path); err != nil {
			return nil, fmt.Errorf("%s/%s/%s is damaged; mend or remove the pin of %q", v.path, ownDir, pinsFile, pin.Path)
		}
	}
	return list.Pins, nil
}

// SetPins replaces the vat's pins, durably.
func (v *Vat) SetPins(pins []Pin) error {
	list := pinList{format, make([]Pin, len(pins))}
	for i, pin := range pins {
		pin.Path = (&url.URL{Path: pin.Path}).EscapedPath()
		list.Pins[i] = pin
	}
	return writeOwn(v, pinsFile, list)
}
