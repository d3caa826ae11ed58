package keeper

import (
	"fmt"

	"github.com/vatd-project/vatd/daemon/api"
)

// crowdedShare is the part of its room below which a vat is not shrunk to make
// way for data that vatd does not manage.
const crowdedShare = 10

func crowded(s *Status) bool {
	return s.Usable <= max(s.CapacityBytes-s.HeadroomBytes, 0)/crowdedShare
}

// judge sets the vat's state, and says whether files may be deleted from it.
// Each case but the last two is a guard against deleting what should stay.
func (k *Keeper) judge(s *Status, r room, st stock) (mayDelete bool, err error) {
	need := r.shortage(0)
	managed, managedFiles := s.Totals.Bytes()-s.UnmanagedBytes, s.Files-s.UnmanagedFiles
	doomed := min(max(need.bytes(), st.expired), managed)
	drastic := k.facts.Terms != "" && k.facts.Terms != k.rules.terms && float64(doomed) > k.rules.Node.ConfirmAbove*float64(managed)
	err = k.setFacts(func(f *facts) {
		if k.lag.hopeless(r) {
			f.NotFreeing, f.ResumeAt, k.lag = true, r.disk+k.lag.lost/2, lag{}
		} else if r.disk >= f.ResumeAt {
			f.NotFreeing, f.ResumeAt = false, 0
		}
		// After a restart the index may be behind, and would make a change look harmless.
		if k.known() && !s.Scanning && !drastic {
			f.Terms = k.rules.terms
		}
	})
	switch {
	case k.space.ReadOnly:
		s.State, s.Detail = api.StateReadOnly, "its file system is read-only; see the kernel's log, repair it and mount it again, or if the vat is new to the service run 'vatd init' and restart that"
	case !k.known():
		s.State, s.Detail = api.StateScanning, "nothing is deleted until every file is known"
		// Under a quota, not even the room is known before the first scan.
		s.Open = k.rules.vat.Capacity == 0 || k.facts.Terms != "" && s.Files > smallVat && k.scans.doubtful() == 0
	case drastic:
		s.State, s.Open = api.StateNeedsConfirm, true
		s.Detail = fmt.Sprintf("the changed configuration would delete %s of its %s; see 'vatctl reclaim --dry-run', then run 'vatctl confirm %s' or change it back",
			size(doomed), size(managed), k.name)
	case k.facts.NotFreeing:
		s.State = api.StateNotFreeing
		s.Detail = fmt.Sprintf("deleting files has returned no space, so it has stopped; remove snapshots or reflinked copies, end readers that hold deleted files, stop whatever else is filling the disk, or go on with 'vatctl confirm %s'", k.name)
	case need.bytes() > 0 && crowded(s):
		s.State, s.ShortfallBytes = api.StateCrowded, need.bytes()
		s.Detail = fmt.Sprintf("data that vatd does not manage leaves it only %s, so nothing more is deleted; remove that data, give it a class, or set a smaller capacity", size(s.Usable))
	case need.inodes > 0 && managedFiles-need.inodes <= k.space.Inodes/crowdedShare/10:
		s.State, s.Detail = api.StateCrowded, "files that vatd does not manage have used up the inodes, so nothing more is deleted; remove them"
	case need.any() && k.deleter.exhausted:
		s.State, s.Open, s.ShortfallBytes, mayDelete = api.StateFull, true, max(need.bytes(), 0), true
		s.Detail = fmt.Sprintf("it is %s short of its headroom, and what is left is held (%s), younger than min_age, open for writing or undeletable; release holds or add capacity",
			size(need.bytes()), size(s.HeldBytes))
	default:
		s.State, s.Open, mayDelete = api.StateOK, true, true
	}
	return mayDelete && !k.passive, err
}
