package ledger

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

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
	Drafted int64
	Demands rules.Demands
}

// Join notes that l's vat is on the named file system, and returns that one's turns, how many
// have been taken, and its other vats.
func (f *FileSystems) Join(l *Ledger, fileSystem string) (turns *Turns, taken int64, neighbours []Neighbour) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.members == nil {
		f.members, f.turns = map[*Ledger]string{}, map[string]*Turns{}
	}
	f.members[l], f.turns[fileSystem] = fileSystem, cmp.Or(f.turns[fileSystem], &Turns{})
	taken = f.turns[fileSystem].Taken.Load()
	for other, on := range f.members {
		if on == fileSystem && other != l {
			b := other.Balance()
			m := *b.Measure
			m.Neighbours = nil // or each measure would keep all earlier ones in memory
			neighbours = append(neighbours, Neighbour{&m, b.Drafted, b.Need.Own})
		}
	}
	return f.turns[fileSystem], taken, slices.DeleteFunc(neighbours, func(n Neighbour) bool { return n.Index == nil })
}

// Leave notes that l's vat is not there just now.
func (f *FileSystems) Leave(l *Ledger) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.members, l)
}
