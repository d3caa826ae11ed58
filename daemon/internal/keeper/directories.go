package keeper

import (
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/rules"
)

// Directories may use a quarter of the headroom, up to 1 MiB, before data makes way for them. So a
// vat with a few holds the same files on every file system, and still stays within its capacity.
const (
	freeDirShare    = 4
	maxFreeDirBytes = 1 << 20
)

// dirCharge is what the store keeps about counting a vat's directories against its capacity.
type dirCharge struct {
	// CountsDirs is false in a state from a vatd that counted only files.
	CountsDirs bool `json:"counts_dirs,omitempty"`
	// ExemptBytes of the directories do not count until an admin confirms. They are
	// what did not fit when counting began, so that an upgrade deletes nothing.
	ExemptBytes int64 `json:"exempt_bytes,omitempty"`
}

// next is the charge once every directory is known. inUse says that the vat has been managed before.
func (c dirCharge) next(dirBytes int64, room rules.Room, inUse bool) dirCharge {
	if !c.CountsDirs && inUse {
		c.ExemptBytes = max(room.Shortage().Quota+dirBytes, 0)
	}
	return dirCharge{CountsDirs: true, ExemptBytes: min(c.ExemptBytes, dirBytes)}
}

// chargeDirs takes the directories out of the room under a capacity. Where they decide whether the vat is
// crowded, it returns about how much of that would come back if all the classes' files were deleted.
func (l *loop) chargeDirs(m *ledger.Measure, s *Status) (reclaimable int64, err error) {
	bytes := l.indexer.DirSizes.Total()
	bytes = max(bytes-min(m.Room.Headroom/freeDirShare, maxFreeDirBytes), 0)
	if !s.Scanning || !m.QuotaUnverified && !l.stored.CountsDirs {
		err = l.persist(func(p *persistedState) { p.dirCharge = p.next(bytes, m.Room, p.Limits != "") })
	}
	if l.settings.vat.Capacity == 0 {
		return 0, err
	}
	s.ExemptBytes = min(l.stored.ExemptBytes, bytes)
	s.DirectoryBytes = bytes - s.ExemptBytes
	s.UsedBytes += s.DirectoryBytes
	m.Room.Quota -= s.DirectoryBytes
	left := -m.Room.Shortage().Quota + s.Totals.Bytes() - s.UnmanagedBytes
	if err != nil || !m.Room.Crowded(left) || m.Room.Crowded(left+s.DirectoryBytes) {
		return 0, err
	}
	// Directories with no file below them never go, so a mass of those crowds the vat rather than empties it.
	occupied, err := l.indexer.Index().Dirs("")
	managedShare := float64(s.Files-s.UnmanagedFiles) / float64(max(s.Files, 1))
	return min(int64(float64(l.indexer.DirSizes.OfPathsTo(occupied))*managedShare), s.DirectoryBytes), err
}
