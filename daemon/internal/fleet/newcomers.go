package fleet

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
)

const (
	// compareAgain is the pause before a newcomer that could not be cleared is compared again.
	compareAgain = time.Hour
	// comparePage is how many files are read from an index at once.
	comparePage = 4096
)

// Newcomers compares each vat that enters the configuration with the node's others. While a vat
// was out of it, no put noted what it missed, so it may bring back older versions.
type Newcomers struct {
	Vats    *vats.Set
	Settler *Settler
	Store   *store.Store

	mu      sync.Mutex
	cleared []string             // the configured vats that are known to have brought none
	due     map[string]time.Time // the other configured vats, and when to compare each
}

const clearedKey = "all"

func (n *Newcomers) table() store.Table[[]string] {
	return store.NewTable[[]string](n.Store, "compared-vats")
}

// NoteVats must be called whenever a configuration has been put in force.
func (n *Newcomers) NoteVats() {
	n.mu.Lock()
	defer n.mu.Unlock()
	known := n.due != nil
	if !known {
		n.cleared, known, _ = n.table().Get(clearedKey) // the store has its own alert
	}
	cleared, due := []string{}, map[string]time.Time{}
	for _, k := range n.Vats.Current().Keepers {
		if name := k.Name(); !known || slices.Contains(n.cleared, name) { // a first run has no newcomers
			cleared = append(cleared, name)
		} else {
			due[name] = time.Time{}
		}
	}
	n.cleared, n.due = cleared, due
	_ = n.table().Put(clearedKey, n.cleared)
}

// Run works until ctx ends.
func (n *Newcomers) Run(ctx context.Context) {
	for wake.After(ctx, idleRound, nil) {
		n.mu.Lock()
		s, due := n.Vats.Current(), maps.Clone(n.due)
		n.mu.Unlock()
		for _, k := range s.Keepers {
			if at, newcomer := due[k.Name()]; newcomer && time.Now().After(at) && objects.Reachable(k) {
				n.record(s, k.Name(), n.compare(ctx, s, k))
			}
		}
	}
}

func (n *Newcomers) record(s *vats.Setup, name string, cleared bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.Vats.Current() != s { // the vat may have left and come back
		return
	} else if !cleared {
		n.due[name] = time.Now().Add(compareAgain)
		return
	}
	delete(n.due, name)
	n.cleared = append(n.cleared, name)
	_ = n.table().Put(clearedKey, n.cleared) // the store has its own alert
}

// compare has each object watched of which another vat has another version. It reports whether there is surely none.
func (n *Newcomers) compare(ctx context.Context, s *vats.Setup, newcomer vats.Vat) (cleared bool) {
	cleared = true
	var others []*store.Index
	for _, k := range s.Keepers {
		cleared = k.AwaitScans(ctx) == nil && cleared // of a vat that is away, the index may still tell
		if ix, err := k.Index(); err == nil && k.Name() != newcomer.Name() {
			others = append(others, ix)
		}
	}
	own, err := newcomer.Index()
	for after := ""; err == nil && ctx.Err() == nil; {
		var files []store.File
		files, err = own.List(after, comparePage, func(f store.File) bool { return f.Class != "" })
		if len(files) == 0 {
			return cleared && err == nil
		}
		for _, other := range others {
			cleared = n.watchNamesakes(files, other) && cleared
		}
		after = files[len(files)-1].Path
	}
	return false
}

// watchNamesakes reports whether the other index surely has no other version of the files.
func (n *Newcomers) watchNamesakes(files []store.File, other *store.Index) (none bool) {
	namesakes, err := other.GetAll(len(files), func(i int) string { return files[i].Path })
	none = err == nil
	for i, f := range files {
		if namesake := namesakes[i]; namesake.Class != "" && namesake.Modified != f.Modified && strings.HasPrefix(f.Path, f.Class+"/") {
			n.Settler.Watch(f.Path)
			none = false
		}
	}
	return none
}
