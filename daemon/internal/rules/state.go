package rules

import (
	"fmt"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// A State says what a vat may do, and why.
type State struct {
	Name   api.State
	Detail string
	Open   bool // it takes new data, if there is room
	// MayDelete is for room, and MayExpire at max_age, which holds even where deleting for room does no good.
	MayDelete, MayExpire bool
	Shortfall            int64
}

// A Vat is what its state depends on, as measured.
type Vat struct {
	Name string
	Room
	// Usable is the most that the classes' files may take up.
	Usable                                int64
	ManagedBytes, ManagedFiles, HeldBytes int64
	ExpiredBytes, Inodes                  int64
	// WhyReadOnly is "" if the vat can be written.
	WhyReadOnly string
	// Known says that every file is indexed under the rules in force. RoomKnown
	// says that its room can be relied on even if not.
	Known, RoomKnown bool
	// LimitsChanged says that no admin, and no earlier measure, has accepted the configuration in force.
	LimitsChanged bool
	ConfirmAbove  float64
	// Harm is what Change.Harm says of it.
	Harm       string
	Open       OpenFiles
	NotFreeing bool
	// Exhausted says that the last deleting ran out of files that may go.
	Exhausted bool
}

// OpenFiles describes files that are open for writing, and worth less than what would be deleted in their place.
type OpenFiles struct {
	Bytes   int64 // 0 if there are none to speak of
	Largest string
	// Blocking says that they leave too little of the vat to delete any more for them.
	Blocking bool
}

// String is the alert about them; "" if there are none.
func (o OpenFiles) String() string {
	if o.Bytes == 0 {
		return ""
	}
	return fmt.Sprintf("%s of files that are open for writing, such as %q, displace data that is worth more; end or rotate their writer", Size(o.Bytes), o.Largest)
}

// doomed is what deleting would take now.
func (v *Vat) doomed() int64 { return min(max(v.Shortage().Bytes(), v.ExpiredBytes), v.ManagedBytes) }

// NeedsConfirm says why a changed configuration must not go ahead unasked; "" if it may.
func (v *Vat) NeedsConfirm() string {
	if v.LimitsChanged && float64(v.doomed()) > v.ConfirmAbove*float64(v.ManagedBytes) {
		return fmt.Sprintf("the changed configuration would delete %s of its %s", Size(v.doomed()), Size(v.ManagedBytes))
	} else if v.Harm != "" {
		return "the configuration has changed, and " + v.Harm
	}
	return ""
}

// crowdedInodeShare is crowdedShare for inodes. It is smaller, since most vats
// use few of their file system's inodes even when they are full.
const crowdedInodeShare = 100

// NextState judges a vat. Each case but the last two is a guard against deleting what should stay.
func NextState(v *Vat) State {
	switch need := v.Shortage(); {
	case v.WhyReadOnly != "":
		return State{Name: api.StateReadOnly, Detail: v.WhyReadOnly}
	case !v.Known:
		return State{Name: api.StateScanning, Open: v.RoomKnown, Detail: "nothing is deleted until every file is known"}
	case v.NeedsConfirm() != "":
		return State{Name: api.StateNeedsConfirm, Open: true,
			Detail: fmt.Sprintf("%s; see 'vatctl reclaim --dry-run', then run 'vatctl confirm %s' or change it back", v.NeedsConfirm(), v.Name)}
	case v.NotFreeing:
		return State{Name: api.StateNotFreeing, MayExpire: true,
			Detail: fmt.Sprintf("deleting files has returned no space, so it has stopped; remove snapshots or reflinked copies, end readers that hold deleted files, stop whatever else is filling the disk, or go on with 'vatctl confirm %s'", v.Name)}
	case need.Bytes() > 0 && v.Crowded(v.Usable):
		return State{Name: api.StateCrowded, MayExpire: true, Shortfall: need.Bytes(),
			Detail: fmt.Sprintf("data that vatd does not manage leaves it only %s, so nothing more is deleted for room; remove that data, give it a class, or set a smaller capacity", Size(v.Usable))}
	case need.Inodes > 0 && v.ManagedFiles-need.Inodes <= v.Inodes/crowdedInodeShare:
		return State{Name: api.StateCrowded, MayExpire: true, Detail: "files that vatd does not manage have used up the inodes, so nothing more is deleted for room; remove them"}
	case need.Bytes() > 0 && v.Open.Blocking:
		return State{Name: api.StateCrowded, MayDelete: true, MayExpire: true, Shortfall: need.Bytes(), Detail: v.Open.String()}
	case need.Any() && v.Exhausted:
		return State{Name: api.StateFull, Open: true, MayDelete: true, MayExpire: true, Shortfall: max(need.Bytes(), 0),
			Detail: fmt.Sprintf("it is %s short of its headroom, and what is left is held (%s), younger than min_age, within min_size, open for writing or undeletable; release holds or add capacity",
				Size(need.Bytes()), Size(v.HeldBytes))}
	}
	return State{Name: api.StateOK, Open: true, MayDelete: true, MayExpire: true}
}

// Events is what can close a vat between two measures.
type Events struct {
	BlockedFor, StallAfter time.Duration
	Draining               bool
	AvoidUntil             time.Time
	AvoidWhy               string
}

// After is the state of the named vat once the events are taken into account.
func (s State) After(e Events, vat string, now time.Time) State {
	switch {
	case e.BlockedFor > e.StallAfter:
		s.Name, s.Detail = api.StateStalled, fmt.Sprintf("its disk, or that of the state directory, has not answered for %v; see the kernel's log", e.BlockedFor.Round(time.Second))
	case s.Open && e.Draining:
		s.Name, s.Detail = api.StateDraining, "it takes no new data until 'vatctl undrain "+vat+"'"
	case s.Open && now.Before(e.AvoidUntil):
		s.Name, s.Detail = api.StateAvoided, e.AvoidWhy
	default:
		return s
	}
	s.Open = false
	return s
}
