package ledger

import (
	"cmp"
	"sync"
	"sync/atomic"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/rules"
)

// FileSystems tells each vat which of the node's others share its file system.
// Its zero value is ready for use.
type FileSystems struct {
	mu      sync.Mutex
	members map[*Ledger]string
	turns   map[string]*Turns
}

// Turns lets one vat of a file system at a time delete for its space, or each would free all that is short.
type Turns struct {
	sync.Mutex
	// Taken counts the batches, so that a vat can tell that its measure is out of date.
	Taken atomic.Int64
}

// A Neighbour is another vat on the same file system.
type Neighbour struct {
	*Measure
	// Drafted and Indexed are as in a Balance. Both are on the disk, and among its Demands too.
	Drafted, Indexed int64
	Demands          rules.Demands
	// Replacing and Filling are its ledger's.
	Replacing func(path string) bool
	Filling   *Filling
}

// Sharing is how a vat stands to the others on its file system.
type Sharing struct {
	Neighbours []Neighbour
	// NeighbourUnknown says that one of them has yet to find out which files it has.
	NeighbourUnknown bool
	Turns            *Turns
	// TurnsTaken is Turns.Taken from before the neighbours were looked at.
	TurnsTaken int64
}

// Join notes that l's vat is on the named file system.
func (f *FileSystems) Join(l *Ledger, fileSystem string) Sharing {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.members == nil {
		f.members, f.turns = map[*Ledger]string{}, map[string]*Turns{}
	}
	f.members[l], f.turns[fileSystem] = fileSystem, cmp.Or(f.turns[fileSystem], &Turns{})
	s := Sharing{Turns: f.turns[fileSystem], TurnsTaken: f.turns[fileSystem].Taken.Load()}
	for other, on := range f.members {
		if on != fileSystem || other == l {
			continue
		}
		b := other.Balance()
		m := *b.Measure
		m.Neighbours = nil // or each measure would keep all earlier ones in memory
		s.NeighbourUnknown = s.NeighbourUnknown || m.Status.ID == "" || m.State.Name == api.StateScanning
		if m.Index != nil {
			s.Neighbours = append(s.Neighbours, Neighbour{&m, b.Drafted, b.Indexed, b.Need.Own, other.Replacing, &other.Filling})
		}
	}
	return s
}

// Leave notes that l's vat is not there just now.
func (f *FileSystems) Leave(l *Ledger) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.members, l)
}
