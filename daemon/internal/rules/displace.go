package rules

import (
	"errors"
	"fmt"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/retention"
)

// A Write is data that asks a vat for room.
type Write struct {
	// Value is what the data is worth: nothing worth more is deleted for it.
	Value float64
	// NoDelete keeps anything at all from being deleted for it.
	NoDelete bool
	// Unsized says that nobody knows how long the data is.
	Unsized bool
	// ReservationOnly says that no data is in hand: the writer is to get a directory.
	ReservationOnly bool
	// Granted is the room that it has already, and HasInode says that it has been given any.
	Granted  int64
	HasInode bool
}

// A Supply is what a vat has to give, as far as is known without looking at its files.
type Supply struct {
	State State
	Room
	Stock     *Stock
	Usable    int64
	Waterline float64
	// Reserved is all the room that has been granted. Of that, Promised is to writers with a directory.
	Reserved, Promised int64
	Writes             int64 // under way, each of which takes an inode
}

const (
	// unwrittenShare is the part of a vat that may be deleted for data that may never be stored.
	unwrittenShare = 2
	// writesInodeShare is the part of the free inodes that writes may take before more are freed.
	writesInodeShare = 4
)

// ErrLookCloser means that counts cannot tell, or that files must go before the write begins.
var ErrLookCloser = errors.New("the files have to be looked at")

// MayDisplace says whether a write may have more bytes, and what has to be freed
// for that. Any error but ErrLookCloser is a refusal, worded to follow the vat's name.
func MayDisplace(w Write, more int64, s Supply) (Shortage, error) {
	closed := func() error { return fmt.Errorf("is %s: %s", s.State.Name, s.State.Detail) }
	if !s.State.Open {
		return Shortage{}, closed()
	}
	more = s.Blocks(more)
	wanted := s.Reserved + max(more, 1) // a write of unknown size needs some room too
	need, bound := s.Shortage(wanted), s.Usable/unwrittenShare
	need.Inodes++
	switch {
	case !need.Any():
	case w.Granted+more > s.Usable:
		return need, fmt.Errorf("can hold at most %s", Size(s.Usable))
	case w.NoDelete:
		return need, errors.New("has no room without deleting")
	case s.State.Name == api.StateScanning && wanted <= s.Free(): // the headroom bridges a scan
	case !s.State.MayDelete:
		return need, closed()
	case need.Bytes() > 0 && s.Crowded(s.Usable):
		return need, errors.New("is nearly filled by data that vatd does not manage")
	case w.ReservationOnly && s.Promised+more > bound:
		// Or a typo in a size, or a writer that asks and never writes, could empty the vat.
		return need, fmt.Errorf("will not delete for more than %s of reservations that are not yet written, and has %s", Size(bound), Size(s.Promised))
	case w.Unsized && w.Granted+more > bound:
		// Or an endless pipe would empty the vat, and then fail.
		return need, fmt.Errorf("will not delete for more than %s of data whose length is unknown; store it from a file, or cut it with --segment-size", Size(bound))
	case s.Waterline > w.Value && s.Waterline < retention.MaxValue && need.Bytes() > 0:
		return need, TooCheap(w, s.Waterline)
	case s.State.Name != api.StateOK || need.Bytes() > s.Stock.UpTo(w.Value) || need.Inodes > 1:
		return need, ErrLookCloser
	}
	if wanted > s.Free() || !w.HasInode && s.Writes > s.FreeInodes/writesInodeShare {
		return need, ErrLookCloser
	}
	return need, nil
}

// TooCheap is the refusal of a write that would displace data of a higher value.
func TooCheap(w Write, value float64) error {
	return fmt.Errorf("would have to delete data worth %.3g for data worth %.3g", value, w.Value)
}
