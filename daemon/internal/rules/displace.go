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
	// MinSize is its class's floor, and Cap the smallest cap over it.
	MinSize int64
	Cap     Cap
	// NoDelete keeps anything at all from being deleted for it.
	NoDelete bool
	// Moving says that the data is not new, and does not count as an arrival.
	Moving bool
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
	// Need is the vat's without the write that asks.
	Need Need
	// Claimed is the room that puts and moves have been granted, whatever their value.
	Claimed int64
	// CheaperMoves is the part of it for moves that are worth less than the write that asks.
	CheaperMoves int64
	// Announced is what they have said is still to come, as far as this write has to leave room for it.
	Announced int64
	Writes    int64 // under way, each of which takes an inode
}

const (
	// writesInodeShare is the part of the free inodes that writes may take before more are freed.
	writesInodeShare = 4
	// fewFiles is a number of files that could all be open for writing, which no count shows.
	fewFiles = 64
)

// ErrLookCloser means that counts cannot tell, or that files must go before the write begins.
var ErrLookCloser = errors.New("the files have to be looked at")

// Fits reports whether a write could have more bytes this instant, if need be in the headroom.
// A long one leaves most of the disk's to others: it would run at the very edge
// for as long as deleting takes, and btrfs fails writes before statfs shows no space.
func (s *Supply) Fits(w Write, more int64) bool {
	free := s.Free()
	if !w.ReservationOnly && w.Granted+more > s.Stride() {
		free = min(free, s.Disk-s.DiskHeadroom+s.DiskHeadroom/strideShare)
	}
	if w.Moving { // it can wait for room, and a writer that does not ask cannot
		free = min(free, s.Free()-s.Headroom/2)
	}
	// What cheaper writes owe is on the disk already, and cheaper moves soon will be: neither is room for reservations.
	dearer := s.Need.Own.atLeast(w.Value)
	return max(s.Claimed, dearer.Drafted+min(dearer.Unwritten, s.Need.Own.MaxUnwritten)+s.CheaperMoves)+more <= free
}

// shortage is what has to be freed to give a write more bytes.
func (s *Supply) shortage(w Write, more int64) Shortage {
	need := s.Need
	switch {
	case w.ReservationOnly: // it is promised room beside all earlier promises, not only those deleted for
		need.Own.MaxUnwritten = Unbounded
	case w.Moving && !w.NoDelete: // data that exists does not give way to data that may never come
		need.Own.MaxUnwritten = 0
	}
	// Large writes that cannot all fit would empty the vat between them, and then fail.
	if !w.HasInode && !w.ReservationOnly && (w.NoDelete || w.Moving || more > s.Need.Own.MaxUnwritten) {
		more += s.Announced
	}
	need.Free(Shortage{-more, -more, -1})
	need.Limit = Shortage{Unbounded, Unbounded, Unbounded}
	return need.At(w.Value)
}

// MayDisplace says whether a write may have more bytes, and what has to be freed
// for that. Any error but ErrLookCloser is a refusal, worded to follow the vat's name.
func MayDisplace(w Write, more int64, s *Supply) (Shortage, error) {
	closed := func() error { return fmt.Errorf("is %s: %s", s.State.Name, s.State.Detail) }
	if !s.State.Open {
		return Shortage{}, closed()
	}
	more = s.Blocks(more)
	need, fits := s.shortage(w, max(more, 1)), s.Fits(w, max(more, 1)) // a write of unknown size needs some room too
	unwritten, bound := s.Need.Own.atLeast(w.Value).Unwritten, s.Need.Own.MaxUnwritten
	cheaper, cheaperFiles := s.Stock.UpTo(w.Value)
	all, _ := s.Stock.UpTo(retention.MaxValue)
	switch {
	case w.Cap.Bytes > 0 && w.Granted+more > w.Cap.Bytes && !w.ReservationOnly && !w.Moving:
		return need, w.Cap.refusal()
	case !need.Any():
	case w.Granted+more > s.Usable:
		return need, fmt.Errorf("can hold at most %s", Size(s.Usable))
	case w.NoDelete:
		return need, errors.New("has no room without deleting")
	case s.State.Name == api.StateScanning && fits: // the headroom bridges a scan
	case !s.State.MayDelete:
		return need, closed()
	case need.Bytes() > 0 && s.Crowded(s.Usable):
		return need, errors.New("is nearly filled by data that vatd does not manage")
	case w.ReservationOnly && more > 0 && unwritten+more > bound:
		// Or a typo in a size, or a writer that asks and never writes, could empty the vat.
		return need, fmt.Errorf("will not delete for more than %s of reservations that are not yet written, and has %s", Size(bound), Size(unwritten))
	case w.Unsized && unwritten+more > bound && w.Granted+more > s.Stride():
		// Or endless pipes would empty the vat, and then fail. A short one fits in the headroom.
		return need, fmt.Errorf("will not delete for more than %s of data whose length is unknown; store it from a file, or cut it with --segment-size", Size(bound))
	case s.Waterline > w.Value && s.Waterline < retention.MaxValue && need.Bytes() > 0:
		return need, TooCheap(w, s.Waterline)
	case s.State.Name != api.StateOK || need.Bytes() > cheaper || cheaper < all && cheaperFiles < fewFiles || need.Inodes > 1:
		return need, ErrLookCloser
	}
	if !fits || !w.HasInode && s.Writes > s.FreeInodes/writesInodeShare {
		return need, ErrLookCloser
	}
	return need, nil
}

// TooCheap is the refusal of a write that would displace data of a higher value.
func TooCheap(w Write, value float64) error {
	return fmt.Errorf("would have to delete data worth %.3g for data worth %.3g", value, w.Value)
}
